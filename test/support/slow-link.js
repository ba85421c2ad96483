// A proxy on loopback that stands for one line to a registry: all its connections share a rate, and every exchange takes
// a round trip. It does not model TCP's slow start. It is a process of its own, so that it goes on while its caller waits.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { fileURLToPath } from 'node:url';

const SELF = fileURLToPath(import.meta.url);
/** Timers are too coarse to pace each packet, so the line may make up for this much lost time. */
const SLACK_MS = 10;

/** `target` is a host and port. Gives the proxy's `host`, `stop`, and `downloaded`, which gives the bytes so far. */
export async function startLink(target, { bitsPerSecond = Infinity, roundTripMs = 0 } = {}) {
  const child = fork(SELF, [target, `${bitsPerSecond}`, `${roundTripMs}`], { execArgv: [] });
  const exited = once(child, 'exit');
  const [port] = await Promise.race([once(child, 'message'), exited]);
  if (child.exitCode !== null) throw new Error('the link did not start');
  const downloaded = async () => child.send('count') && (await once(child, 'message'))[0];
  return { host: `127.0.0.1:${port}`, downloaded, stop: () => child.kill() && exited };
}

/** Runs actions in order, none before its time. */
function timeline() {
  const queue = [];
  function advance() {
    while (queue[0]?.time <= performance.now()) queue.shift().action();
    if (queue.length > 0) setTimeout(advance, queue[0].time - performance.now());
  }
  return (time, action) => queue.push({ time, action }) === 1 && advance();
}

function serve({ hostname, port }, bitsPerSecond, roundTripMs) {
  const line = { freeAt: 0, bytes: 0 };
  const proxy = createServer({ noDelay: true, allowHalfOpen: true }, (client) => {
    const server = connect({ port, host: hostname, noDelay: true });
    const [up, down] = [timeline(), timeline()];
    // The handshake takes a round trip too. Each request bears the whole of the next.
    const connected = performance.now() + roundTripMs;
    const send = (action) => up(Math.max(connected, performance.now()) + roundTripMs, action);
    client.on('data', (chunk) => send(() => server.write(chunk))).on('end', () => server.destroy());
    server.on('data', (chunk) => {
      line.freeAt = Math.max(line.freeAt, performance.now() - SLACK_MS) + (8000 * chunk.length) / bitsPerSecond;
      line.bytes += chunk.length;
      server.pause();
      down(line.freeAt, () => client.write(chunk, () => server.resume()));
    });
    server.on('close', () => down(0, () => client.end())).on('error', () => {});
    client.on('close', () => server.destroy()).on('error', () => {});
  });
  proxy.listen(0, '127.0.0.1', () => process.send(proxy.address().port));
  process.on('message', () => process.send(line.bytes)).on('disconnect', () => process.exit());
}

if (process.argv[1] === SELF) serve(new URL(`http://${process.argv[2]}`), ...process.argv.slice(3).map(Number));
