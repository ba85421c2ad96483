// A proxy on loopback that holds each connection's downloads to a rate, as many registries' storage does. It is a
// process of its own, so that it goes on while its caller waits for a command.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';

const SELF = fileURLToPath(import.meta.url);
/** Timers are too coarse to pace each packet. */
const BURST_MS = 10;

/** `target` is a host and port. Gives the proxy's `host`, and `stop`. */
export async function startThrottle(target, bytesPerSecond) {
  const child = fork(SELF, [target, `${bytesPerSecond}`], { execArgv: [] });
  const exited = once(child, 'exit');
  const [port] = await Promise.race([once(child, 'message'), exited]);
  if (child.exitCode !== null) throw new Error('the throttle did not start');
  return { host: `127.0.0.1:${port}`, stop: () => child.kill() && exited };
}

function relay(client, { hostname, port }, bytesPerSecond) {
  const server = connect(port, hostname);
  let due = 0;
  client.pipe(server).on('data', (chunk) => {
    due = Math.max(due, performance.now() - BURST_MS) + (1000 * chunk.length) / bytesPerSecond;
    server.pause();
    client.write(chunk, () => {
      if (due - performance.now() < BURST_MS) server.resume();
      else setTimeout(() => server.resume(), due - performance.now());
    });
  });
  server.on('end', () => client.end()).on('error', () => client.destroy());
  client.on('close', () => server.destroy()).on('error', () => {});
}

if (process.argv[1] === SELF) {
  const [target, rate] = [new URL(`http://${process.argv[2]}`), Number(process.argv[3])];
  const proxy = createServer({ noDelay: true }, (client) => relay(client, target, rate));
  proxy.listen(0, '127.0.0.1', () => process.send(proxy.address().port));
  process.on('disconnect', () => process.exit());
}
