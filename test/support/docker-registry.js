// Debian's docker-registry, on loopback. The benchmark uses this too.
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';

function tool(program, ...args) {
  const { status, stdout, stderr } = spawnSync(program, args, { env: { ...process.env, LD_PRELOAD: '' } });
  if (status !== 0) throw new Error(`${program} failed: ${stderr}`);
  return stdout;
}

/** Writes NAME.crt and NAME.key: a self-signed certificate for 127.0.0.1. */
export function makeCertificate(directory, name) {
  const [certificate, key] = ['crt', 'key'].map((ending) => join(directory, `${name}.${ending}`));
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -addext subjectAltName=IP:127.0.0.1';
  tool('openssl', ...request.split(' '), '-subj', `/CN=${name}`, '-out', certificate, '-keyout', key);
  return { certificate, key };
}

/** `tls` is from `makeCertificate`, and `user` a name and a password. Gives its `host`, and `stop`. */
export async function startRegistry(directory, { tls, user } = {}) {
  const [config, passwords, log] = ['config.yml', 'htpasswd', 'log'].map((name) => join(directory, name));
  if (user) writeFileSync(passwords, tool('htpasswd', '-Bbn', '-C4', ...user));
  const settings = {
    version: '0.1',
    log: { accesslog: { disabled: true } },
    storage: { filesystem: { rootdirectory: join(directory, 'data') } },
    http: { addr: '127.0.0.1:0', secret: 'test', tls },
    auth: user && { htpasswd: { realm: 'test', path: passwords } },
  };
  writeFileSync(config, JSON.stringify(settings));
  // To a file, since a pipe fills up while this process waits for a peer.
  const output = openSync(log, 'w');
  const child = spawn('docker-registry', ['serve', config], {
    stdio: ['ignore', output, output],
    env: { PATH: process.env.PATH },
  });
  closeSync(output);
  const exited = once(child, 'exit');
  for (;;) {
    await Promise.race([exited, setTimeout(20)]);
    const [, host] = /listening on (127\.0\.0\.1:\d+)/.exec(readFileSync(log, 'utf8')) ?? [];
    if (host) return { host, stop: () => child.kill() && exited };
    if (child.exitCode !== null) throw new Error(`docker-registry failed: ${readFileSync(log)}`);
  }
}
