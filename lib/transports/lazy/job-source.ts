// How a lazy pull's serving process reaches the registry that the pull has chosen.
import { resolve } from 'node:path';
import type { JobSource } from '../../store/internal.js';
import type { RegistrySettings } from '../registry/options.js';
import { Connection } from '../registry/protocol/connection.js';

/** With its secrets. It goes to the server through a pipe or a socket. */
export function sourceOf({ endpoint: { registry, repository }, settings }: Connection): JobSource {
  const { onWarning: _, authFile, certDir, ...rest } = settings;
  // The server has another working directory.
  const paths = { authFile: authFile && resolve(authFile), certDir: certDir && resolve(certDir) };
  return { registry, repository, settings: { ...rest, ...paths } };
}

/** What may lie in the store. A proxy loses its password but stays, so that a later server does not go around it. */
export function withoutSecrets({ settings: { credentials: _, proxy, ...rest }, ...endpoint }: JobSource): JobSource {
  return {
    ...endpoint,
    settings: { ...rest, proxy: typeof proxy === 'string' ? proxy.replace(/^(\w+:\/\/)?.*@/s, '$1') : proxy },
  };
}

export function connectTo({ settings: given, ...endpoint }: JobSource, readTimeout: number): Connection {
  const settings = given as unknown as RegistrySettings;
  // A read that meets a stalled connection must have time left for another.
  const stallTimeout = Math.min(settings.stallTimeout, Math.ceil(readTimeout / 3));
  return new Connection(endpoint, 'pull', { ...settings, stallTimeout });
}
