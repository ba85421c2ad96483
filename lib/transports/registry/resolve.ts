// From a reference to a verified manifest: short names, mirrors and registries.conf. Pulls, copies and inspections all
// begin here, and no layer has been asked for when `use` is called.
import { type ErrorCode, OvermountError } from '../../common/errors.js';
import { expectString, expectStrings } from '../../common/expect.js';
import type { Limits } from '../../common/limits.js';
import type { TaskOptions } from '../../common/progress.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { type Descriptor, inlined, manifestFile } from '../../oci/manifest.js';
import {
  canonicalRegistry,
  formatReference,
  parseReference,
  type Reference,
  tryParseReference,
} from '../../oci/reference.js';
import { expandShortName, type RegistriesConfig, type Route, routesTo, ruleFor } from '../../oci/registries.js';
import { ImageSource } from '../readers/image-source.js';
import type { BlobReader } from '../readers/manifest-reader.js';
import { backOff } from '../transfer/retry.js';
import { connectBy } from './connect.js';
import { type MirrorOptions, resolveRegistries, resolveSettings } from './options.js';
import { fetchBlob } from './protocol/blob-download.js';
import type { Connection } from './protocol/connection.js';
import { fetchConfig, fetchManifest } from './protocol/fetching.js';

export interface Resolved {
  /** What was asked for, in full, wherever it was found. It has no tag if it has a digest. */
  reference: Reference;
  connection: Connection;
  source: ImageSource;
}

/** There is somewhere else to go, so a mirror is not waited for long. */
const MIRROR_ATTEMPTS = 2;

/** Those of the option `mirrors`. */
function givenMirrors(
  reference: Reference,
  { mirrors = {}, tlsVerify }: MirrorOptions,
  config: RegistriesConfig,
): Route[] {
  const { registry, repository } = reference;
  const given = Object.hasOwn(mirrors, registry)
    ? expectStrings(`options.mirrors[${quote(registry)}]`, mirrors[registry])
    : [];
  return given.map((mirror) => {
    const name = mirror.replace(/^https?:\/\//, '').replace(/\/+$/, '');
    const parsed = tryParseReference(`${name}/${repository}`);
    // Not shown, since a URL may hold a password.
    if (!parsed || parsed.registry !== name.split('/')[0])
      throw new TypeError('expected each mirror to be HOST[:PORT][/PATH]');
    const target = { ...reference, registry: parsed.registry, repository: parsed.repository };
    const { insecure = false, blocked = false } = ruleFor(config, formatReference(target)) ?? {};
    if ((tlsVerify ?? !insecure) && mirror.startsWith('http:'))
      throw new TypeError('expected TLS verification to be off for an http mirror');
    return { reference: target, isMirror: true, insecure, blocked };
  });
}

/** Where a registry cannot resume, the blob is fetched again, and what has been delivered is passed over. */
async function* wholeBlob(connection: Connection, blob: Descriptor, signal: AbortSignal | undefined): Chunks {
  for (let attempt = 1, delivered = 0; ; attempt++) {
    let position = 0;
    try {
      for await (const chunk of fetchBlob(connection, blob, signal)) {
        const fresh = chunk.subarray(Math.max(0, delivered - position));
        [position, delivered] = [position + chunk.length, delivered + fresh.length];
        if (fresh.length > 0) yield fresh;
      }
      return;
    } catch (error) {
      await backOff(error, attempt, connection.settings, signal);
    }
  }
}

async function openSource(
  connection: Connection,
  asked: Reference,
  served: Reference,
  limits: Limits,
  signal?: AbortSignal,
) {
  const context = { limits, signal };
  const top = manifestFile(await fetchManifest(connection, served.digest ?? (served.tag as string), context));
  const reader: BlobReader = {
    sizesMayBeWrong: true,
    async read(descriptor, kind) {
      return (
        inlined(descriptor) ?? (kind === 'config' ? fetchConfig : fetchManifest)(connection, descriptor.digest, context)
      );
    },
    open: async (descriptor, own) => ({ chunks: wholeBlob(connection, descriptor, own) }),
  };
  const registry = { connection, asked, served };
  return new ImageSource(
    { name: formatReference(asked), top, location: connection.location, registry },
    reader,
    limits,
  );
}

/** It has the code and the details of the last source, which is a registry itself. */
function allFailed(text: string, failures: [route: Route, error: OvermountError][]): OvermountError {
  const [, last] = failures.at(-1) as [Route, OvermountError];
  if (failures.length === 1) return last;
  const reasons = failures.map(
    ([{ reference, isMirror }, { message }]) => `${isMirror ? 'the mirror ' : ''}${reference.registry}: ${message}`,
  );
  const { code, name: _, ...details } = last;
  const cause = new AggregateError(failures.map(([, error]) => error));
  return new OvermountError(
    code,
    `no source has ${text}: ${reasons.map((each, at) => `(${at + 1}) ${each}`).join('; ')}`,
    { ...details, cause },
  );
}

/** `checkName` throws for a name that may not be used, before any registry is asked for it. */
export type NameCheck = { checkName?: ((reference: Reference) => void) | undefined };

/** What a server can cause, by not answering, by refusing, or by what it sends. Any other failure is this machine's. */
const REMOTE_CODES: readonly ErrorCode[] = [
  'NETWORK_FAILED',
  'REGISTRY_BLOCKED',
  'REGISTRY_REFUSED',
  'SOURCE_FAILED',
  'PLATFORM_NOT_FOUND',
  'NOT_AN_IMAGE',
  'DIGEST_MISMATCH',
  'INVALID_ARCHIVE',
  'INVALID_DELTA',
  'INVALID_IMAGE',
  'LIMIT_EXCEEDED',
  'NOT_DIRECTORY',
  'UNSAFE_PATH',
  'UNSUPPORTED',
];
/** A connection can fail for these, and they say nothing about the server. */
const LOCAL_SHORTAGES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM'];

/** A layer is unpacked before its digest is known, so a wrong one can fail in the kernel, by its paths. */
const BAD_PATHS = ['ENAMETOOLONG', 'ELOOP'];

const isRemote = ({ code, systemCode = '', entry }: OvermountError): boolean =>
  REMOTE_CODES.includes(code)
    ? !LOCAL_SHORTAGES.includes(systemCode)
    : entry !== undefined && BAD_PATHS.includes(systemCode);

/** Whether a failure shows that the registry has an image under the name. `answered` says that it gave a manifest. */
const showsImage = ({ code }: OvermountError, answered: boolean): boolean =>
  answered ? code !== 'PLATFORM_NOT_FOUND' && code !== 'NOT_AN_IMAGE' : code === 'LIMIT_EXCEEDED';

/**
 * Calls `use` with the first place that has the image. A mirror that fails leads on to the next, and then to the
 * registry, since all stand for one image. Another search registry has a different image, so a short name moves on only
 * while no place has shown it. Local failures are final, and as in podman, so is a refusal by the signature policy.
 */
export async function withRegistrySource<T>(
  text: string,
  options: MirrorOptions & TaskOptions & NameCheck,
  limits: Limits,
  use: (resolved: Resolved) => Promise<T>,
): Promise<T> {
  const [usual, { attempts }] = [parseReference(expectString('reference', text)), resolveSettings(options)];
  const config = await resolveRegistries(options);
  const failures: [Route, OvermountError][] = [];
  const candidates = options.shortNames ? expandShortName(config, text) : [usual];
  for (const candidate of candidates) {
    const reference = candidate.digest ? { ...candidate, tag: undefined } : candidate;
    try {
      options.checkName?.(reference);
    } catch (error) {
      failures.push([{ reference, isMirror: false, insecure: false, blocked: true }, error as OvermountError]);
      continue;
    }
    let isFound = false;
    for (const route of [...givenMirrors(reference, options, config), ...routesTo(config, reference)]) {
      // Credentials are for the registry that was named, which a search does not do.
      const isNamed =
        candidates.length === 1 &&
        canonicalRegistry(route.reference.registry) === canonicalRegistry(reference.registry);
      const own = route.isMirror
        ? { ...options, credentials: undefined, certDir: undefined, attempts: Math.min(attempts, MIRROR_ATTEMPTS) }
        : { ...options, credentials: isNamed ? options.credentials : undefined };
      let source: ImageSource | undefined;
      try {
        const connection = connectBy(route.reference, 'pull', route, config, own);
        await using _retained = connection.retain();
        source = await openSource(connection, reference, route.reference, limits, options.signal);
        return await use({ reference, connection, source });
      } catch (error) {
        if (!(error instanceof OvermountError) || error.code === 'ABORTED' || source?.hasFailed === false) throw error;
        // A mirror's own credentials or certificates may be unusable, and the registry can be asked without them.
        if (!isRemote(error) && (source || !route.isMirror)) throw error;
        failures.push([route, error]);
        isFound ||= !reference.digest && showsImage(error, source !== undefined);
      }
    }
    if (isFound) break;
  }
  throw allFailed(text, failures);
}
