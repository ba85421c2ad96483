// A file that is downloaded from a URL, for ADD or as a context.
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import { algorithmOf, type Digest, Digester, verifyDigest } from '../../common/digest.js';
import { OvermountError } from '../../common/errors.js';
import { fillFile } from '../../common/file-writer.js';
import { bounded } from '../../common/limits.js';
import { track } from '../../common/progress.js';
import type { Response } from '../../transports/registry/protocol/response.js';
import { basicAuthOf, parseUrl, showUrl } from '../../transports/registry/protocol/url.js';
import type { BuildResources } from '../resources.js';
import { directoryTree, type RemoteSource, type SourceTree } from './source-tree.js';

interface Download {
  directory: string;
  etag: string | undefined;
  modified: number | undefined;
}

/** The last name in the URL as it is written. Neither a redirect nor `Content-Disposition` changes it. */
function fileNameOf(url: URL): string {
  // Decoded first, so that an escaped slash is no part of the name.
  const last = percentDecode(url.pathname).split(/[/\0]/).findLast(Boolean) ?? '';
  return /^\.{0,2}$/.test(last) ? '__unnamed__' : last;
}

/** In seconds since 1970, from any of HTTP's three forms of a date. The oldest form names no zone, and means GMT. */
function parseHttpDate(text = ''): number | undefined {
  const isKnown = /^[A-Z][a-z]+,? [\w -]+ \d\d:\d\d:\d\d (GMT|\d{4})$/.test(text);
  const milliseconds = isKnown ? Date.parse(text.endsWith('GMT') ? text : `${text} GMT`) : Number.NaN;
  return Number.isNaN(milliseconds) ? undefined : milliseconds / 1000;
}

export class HttpSource implements RemoteSource {
  readonly name: string;
  readonly #resources: BuildResources;
  readonly #url: URL;
  readonly #checksum: Digest | undefined;
  #download: Promise<Download> | undefined;

  constructor(resources: BuildResources, address: string, checksum: Digest | undefined, name?: string) {
    this.#resources = resources;
    // A signed URL must be sent as it is spelled.
    const url = parseUrl(Buffer.from(address).toString('latin1'));
    if (!url) throw new OvermountError('INVALID_NAME', 'the URL is malformed');
    this.name = name ?? fileNameOf(url);
    this.#url = url;
    this.#checksum = checksum;
  }

  /** The checksum, or else the server's ETag. A server that refuses HEAD is asked for the file instead. */
  async version(): Promise<string | undefined> {
    if (this.#checksum) return this.#checksum;
    if (this.#download) return (await this.#download).etag;
    return this.#request('HEAD', async (response) => response.header('etag') || undefined).catch((error) =>
      error.code === 'NETWORK_FAILED' ? undefined : Promise.reject(error),
    );
  }

  /** A directory with the one file, which has mode 0600 and the time that the server gives, or else 1970. */
  async fetch(): Promise<SourceTree> {
    return directoryTree((await this.download()).directory, 'the download');
  }

  async modified(): Promise<number | undefined> {
    return (await this.download()).modified;
  }

  download(): Promise<Download> {
    this.#download ??= this.#request('GET', (response) => this.#save(response));
    return this.#download;
  }

  async #save(response: Response): Promise<Download> {
    const { task, settings } = this.#resources;
    const [directory, shown] = [await this.#resources.scratchDirectory(), showUrl(this.#url)];
    const digester = new Digester(this.#checksum && algorithmOf(this.#checksum));
    const total = (!response.encoding && Number(response.header('content-length'))) || undefined;
    const progress = { ...task, onProgress: settings.onProgress };
    const chunks = track(response.decoded(), { phase: 'download', id: shown, total }, progress);
    await using file = await open(join(directory, this.name), 'wx', 0o600);
    await fillFile(file, digester.tap(bounded(chunks, task.limits, 'the download')), task.signal);
    if (this.#checksum) verifyDigest(shown, this.#checksum, digester.digest);
    const modified = parseHttpDate(response.header('last-modified'));
    const time = new Date(1000 * (modified ?? 0));
    await file.utimes(time, time);
    return { directory, modified, etag: response.header('etag') || undefined };
  }

  /** From the URL's own login, or else from a secret that is named for its host. */
  #authorization(): string | undefined {
    const secret = (name: string) => this.#resources.secrets.get(`${name}_${this.#url.hostname}`)?.toString().trim();
    const token = secret('HTTP_AUTH_TOKEN');
    return basicAuthOf(this.#url) ?? secret('HTTP_AUTH_HEADER') ?? (token && `Bearer ${token}`);
  }

  async #request<T>(method: 'GET' | 'HEAD', read: (response: Response) => Promise<T>): Promise<T> {
    const [url, { http: settings, task }] = [this.#url, this.#resources];
    const { Http } = await import('../../transports/registry/protocol/http.js');
    // `tlsVerify` and `certDir` are meant for registries. HTTPS is always verified, after a redirect too.
    const http = new Http(url.host, {
      ...settings,
      certDir: undefined,
      tlsVerify: true,
      allowHttp: url.protocol === 'http:',
    });
    try {
      const secret = { origin: url.origin, authorization: this.#authorization() };
      using response = await http.send({ method, url, secret, signal: task.signal });
      const { status } = response;
      // 206 would be only a part of the file.
      if (status >= 200 && status < 300 && status !== 206) return await read(response);
      throw new OvermountError('NETWORK_FAILED', `${showUrl(url)} answered with status ${status}`, { status });
    } finally {
      await http.close();
    }
  }
}
