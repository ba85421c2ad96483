// ADD of a URL.
import { open } from 'node:fs/promises';
import { unescape as percentDecode } from 'node:querystring';
import { algorithmOf, type Digest, Digester, verifyDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { fillFile } from '../../common/file-writer.js';
import { bounded } from '../../common/limits.js';
import { type TaskOptions, track } from '../../common/progress.js';
import type { TaskContext } from '../../drivers/index.js';
import type { RegistrySettings } from '../../transports/registry/options.js';

/** Writes it to `path`, with mode 0600 and the time that the server gives, or else 1970. */
export async function download(
  url: URL,
  path: string,
  checksum: Digest | undefined,
  settings: RegistrySettings,
  task: TaskContext & TaskOptions,
) {
  const { Http, showUrl } = await import('../../transports/registry/protocol/http.js');
  // What a registry may be excused, another server is not. A URL that says "http" has nothing to verify.
  const http = new Http(url.host, { ...settings, certDir: undefined, tlsVerify: url.protocol === 'https:' });
  const login = Buffer.from(percentDecode(`${url.username}:${url.password}`)).toString('base64');
  const secret = { origin: url.origin, authorization: url.username ? `Basic ${login}` : undefined };
  try {
    using response = await http.send({ method: 'GET', url, secret, signal: task.signal });
    const { status } = response;
    if (status !== 200)
      throw new OvermountError('NETWORK_FAILED', `${showUrl(url)} answered with status ${status}`, { status });
    const digester = new Digester(checksum && algorithmOf(checksum));
    const subject = {
      phase: 'download',
      id: showUrl(url),
      total: Number(response.header('content-length')) || undefined,
    } as const;
    await using file = await open(path, 'wx', 0o600);
    await fillFile(
      file,
      digester.tap(bounded(track(response.chunks(), subject, task), task.limits, 'the download')),
      task.signal,
    );
    if (checksum) verifyDigest(showUrl(url), checksum, digester.digest);
    const modified = new Date(Date.parse(response.header('last-modified') ?? '') || 0);
    await file.utimes(modified, modified);
  } finally {
    await http.close();
  }
}
