// Lookaside storage, which keeps signatures outside the registry: BASE/REPOSITORY@sha256=HEX/signature-N, in a directory or on a web server.
import { randomUUID } from 'node:crypto';
import { link, mkdir, rm } from 'node:fs/promises';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { unescape as decodePercents } from 'node:querystring';
import { fileURLToPath, pathToFileURL } from 'node:url';
import type { Digest } from '../../common/digest.js';
import { ifExists, OvermountError, systemCode } from '../../common/errors.js';
import { type JsonObject, parseJson } from '../../common/json.js';
import { writeTo } from '../../common/sink.js';
import type { Reference } from '../../oci/reference.js';
import { rootlessUser } from '../../sys/process/unshare.js';
import type { SignatureStorage, SignatureStorageSection } from '../../trust/policy/policy-types.js';
import { dockerScopes } from '../../trust/policy/scopes.js';
import { COSIGN_PAYLOAD, MAX_SIGNATURES, type Signature } from '../../trust/signature.js';
import { MAX_FILE_BYTES, readSmallFile } from '../../trust/small-file.js';
import type { RegistrySettings } from '../registry/options.js';
import { Http, showUrl } from '../registry/protocol/http.js';
import { refusal } from '../registry/protocol/refusal.js';
import { doNotRetry, retrying } from '../transfer/retry.js';

/** As in podman, a section that leaves a setting out gives way to a less specific one. */
function setting<T>(
  { docker = {}, default: last }: SignatureStorage,
  reference: Reference,
  pick: (section: SignatureStorageSection) => T,
) {
  const sections = [...dockerScopes(Object.keys(docker), reference).map((scope) => docker[scope]), last];
  return sections.map((section) => pick(section ?? {})).find((value) => value !== undefined);
}

export const usesAttachments = (storage: SignatureStorage, reference: Reference): boolean =>
  setting(storage, reference, (section) => section.useSigstoreAttachments) ?? true;

export const tooMany = (digest: Digest): OvermountError =>
  new OvermountError('LIMIT_EXCEEDED', `${digest} has over the limit of ${MAX_SIGNATURES} signatures`);

/** podman's header for a Sigstore signature in lookaside storage. A GPG signature has none. */
const SIGSTORE_HEADER = '\0sigstore-json\n';

/** Returns the Sigstore signature in a lookaside file, or undefined if the file holds something else. */
export function sigstoreSignatureIn(file: Buffer, digest: Digest): Signature | undefined {
  if (file.toString('latin1', 0, SIGSTORE_HEADER.length) !== SIGSTORE_HEADER) return undefined;
  const data = file.subarray(SIGSTORE_HEADER.length);
  try {
    const { mimeType, payload, annotations } = parseJson(data, 'its file', 'INVALID_IMAGE') as JsonObject;
    if (mimeType !== COSIGN_PAYLOAD) return undefined;
    if (Object.values(annotations ?? {}).some((value) => typeof value !== 'string'))
      throw new Error('an annotation is not a string');
    const strings = annotations as Signature['annotations'];
    return { format: 'cosign', digest, data: Buffer.from(`${payload}`, 'base64'), annotations: strings };
  } catch (error) {
    return { format: 'cosign', digest, data, problem: `it cannot be read: ${(error as Error).message}` };
  }
}

export class Lookaside {
  readonly #base: URL;
  readonly #repository: string;

  constructor(storage: SignatureStorage, reference: Reference, use: 'read' | 'write') {
    const pick = ({ lookaside, lookasideStaging }: SignatureStorageSection) =>
      (use === 'write' && lookasideStaging) || lookaside;
    const usual = join(
      rootlessUser() === undefined ? '/var/lib' : join(homedir(), '.local/share'),
      'containers/sigstore',
    );
    const given = setting(storage, reference, pick) ?? pathToFileURL(usual).href;
    if (!/^(file|https?):/i.test(given) || !URL.canParse(given))
      throw new TypeError('expected each lookaside to be a file:, http: or https: URL');
    this.#base = new URL(given);
    // podman takes the path of a file: URL whatever its host.
    if (this.#isLocal) this.#base.host = '';
    this.#repository = reference.repository;
    if (use === 'write' && !this.#isLocal) {
      const advice = 'give it a lookaside-staging directory in registries.d';
      throw new OvermountError('UNSUPPORTED', `GPG signatures cannot be written to ${this}; ${advice}`);
    }
  }

  get #isLocal(): boolean {
    return this.#base.protocol === 'file:';
  }

  toString(): string {
    return this.#isLocal ? fileURLToPath(this.#base) : showUrl(this.#base);
  }

  #url(digest: Digest, number: number): URL {
    const url = new URL(this.#base);
    url.pathname = `${url.pathname.replace(/\/+$/, '')}/${this.#repository}@${digest.replace(':', '=')}/signature-${number}`;
    return url;
  }

  /** Yields the files from number 1 up to the first gap. The registry's credentials are never sent. */
  async *read(digest: Digest, settings: RegistrySettings, signal: AbortSignal | undefined): AsyncGenerator<Buffer> {
    const { host, protocol, origin, username, password } = this.#base;
    // An "http:" URL is allowed even with tlsVerify, since a signature can be verified without TLS.
    const http = new Http(host, { ...settings, allowHttp: protocol === 'http:' });
    await using _http = { [Symbol.asyncDispose]: () => http.close() };
    const pair = Buffer.from(decodePercents(`${username}:${password}`)).toString('base64');
    const secret = { origin, authorization: username ? `Basic ${pair}` : undefined };
    const download = async (url: URL): Promise<Buffer | undefined> => {
      using response = await http.send({
        method: 'GET',
        url: new URL(url.pathname + url.search, origin),
        secret,
        signal,
      });
      if (response.status === 404) return undefined;
      if (response.status !== 200)
        throw await refusal(
          response,
          (text) => text.replaceAll(pair, '[hidden]'),
          'it is the lookaside of registries.d',
        );
      const bytes = await response.bytes(MAX_FILE_BYTES);
      if (bytes.length <= MAX_FILE_BYTES) return bytes;
      throw doNotRetry(
        new OvermountError('LIMIT_EXCEEDED', `${showUrl(url)} is over the limit of ${MAX_FILE_BYTES} bytes`),
      );
    };
    for (let number = 1; ; number++) {
      const url = this.#url(digest, number);
      const bytes = await (this.#isLocal
        ? ifExists(readSmallFile(fileURLToPath(url)))
        : retrying(() => download(url), settings, signal));
      if (!bytes) return;
      if (number > MAX_SIGNATURES) throw tooMany(digest);
      yield bytes;
    }
  }

  /** Stores a signature under the first free number, unless it is already stored. Several processes may add at once. */
  async add(digest: Digest, signature: Buffer): Promise<void> {
    const pathOf = (number: number): string => fileURLToPath(this.#url(digest, number));
    const staged = join(pathOf(1), '..', `.${randomUUID()}`);
    await using _staged = { [Symbol.asyncDispose]: () => rm(staged, { force: true }) };
    for (let number = 1; number <= MAX_SIGNATURES; number++) {
      const present = await ifExists(readSmallFile(pathOf(number)));
      if (present?.equals(signature)) return;
      if (present) continue;
      await mkdir(join(staged, '..'), { recursive: true });
      await writeTo(staged, [signature]);
      const isTaken = (error: unknown) => systemCode(error) === 'EEXIST' || Promise.reject(error);
      if (!(await link(staged, pathOf(number)).catch(isTaken))) return;
    }
    throw tooMany(digest);
  }
}
