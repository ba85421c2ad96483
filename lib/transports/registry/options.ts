import { OvermountError } from '../../common/errors.js';
import {
  expectBoolean,
  expectInteger,
  expectPath,
  expectString,
  expectStrings,
  wrongArgument,
} from '../../common/expect.js';
import type { TaskOptions } from '../../common/progress.js';
import type { RegistriesConfig } from '../../oci/registries.js';
import type { LayerIndexOptions } from '../indexing/options.js';
import type { SigningOptions } from '../signatures/options.js';
import { type RetryOptions, resolveRetry } from '../transfer/retry.js';
import type { UploadManager } from '../transfer/upload.js';

/** A password, or a token that the registry's token service exchanges for access. */
export type Credentials = { username: string; password: string } | { identityToken: string };

/** How to reach a registry. */
export interface RegistryOptions extends RetryOptions {
  /** For the registry that the reference names, in place of the auth files. Never sent to a mirror. */
  credentials?: Credentials;
  /** Read this auth file alone, or with false none. Default: podman's and Docker's. */
  authFile?: string | false;
  /** With false, certificates are not checked, and plain HTTP is used if HTTPS fails. Default: true, unless `registriesConfig` says `insecure`. */
  tlsVerify?: boolean;
  /** Certificates, in PEM, to trust beside the usual ones. */
  ca?: string | readonly string[];
  /** A directory of `*.crt` to trust, and a `*.cert` with its `*.key` to present. Default: the host's in `certs.d`. */
  certDir?: string;
  /** A proxy's URL, or false for none. Default: `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, except for loopback. */
  proxy?: string | false;
  /** Milliseconds without a byte, after which a connection counts as dropped. Default 60000. */
  stallTimeout?: number;
  /** Mirrors, and insecure or blocked registries: what `readRegistriesConfig` gives, or a function that gives it. */
  registriesConfig?: RegistriesConfig | (() => Promise<RegistriesConfig>) | undefined;
  /** Told of a registry's `Warning` headers, and of whatever else is odd but works. */
  onWarning?: ((message: string) => void) | undefined;
}

/** Where else to look for an image. */
export interface MirrorOptions extends RegistryOptions {
  /** By registry, where to try first: `{ 'docker.io': ['mirror.example', 'cache.example/hub'] }`. */
  mirrors?: Readonly<Record<string, readonly string[]>>;
  /** Look a short name up in the aliases and the search list of `registriesConfig`. Default: it means Docker Hub. */
  shortNames?: boolean | undefined;
}

/** How to send blobs to a registry. */
export interface ChunkedUploadOptions {
  /** The most bytes in one request. Default: a blob goes whole, and in chunks only if that fails. */
  chunkSize?: number | undefined;
}

/** What `push` takes. */
export interface PushOptions
  extends TaskOptions,
    RegistryOptions,
    ChunkedUploadOptions,
    SigningOptions,
    LayerIndexOptions {
  /** Default: gzip or zstd, if the registry has a layer in one already, and otherwise gzip. podman can pull `zstd:chunked` partially. */
  compression?: 'gzip' | 'zstd' | 'zstd:chunked';
  /** On that format's own scale. */
  level?: number;
  /** The kind of manifest. Default: the one that the image came with, or else `oci`, or the other if that is refused. */
  format?: 'oci' | 'docker';
  /** Fail rather than send another manifest than the one that the image came with. */
  preserveDigests?: boolean | undefined;
  /** Default: one that the repository's pushes share. */
  uploads?: UploadManager;
}

export type RegistrySettings = Omit<RegistryOptions, 'ca' | 'registriesConfig'> &
  ChunkedUploadOptions &
  Required<Pick<RegistryOptions, 'tlsVerify' | 'stallTimeout' | keyof RetryOptions>> & {
    ca: string[];
    credentialHelpers?: readonly string[] | undefined;
  };

export function resolveSettings(options: RegistryOptions & ChunkedUploadOptions): RegistrySettings {
  const { credentials, authFile, certDir, proxy, ca = [], chunkSize, onWarning } = options;
  const { username, password, identityToken } = (credentials ?? {}) as Record<string, unknown>;
  const isValid = typeof identityToken === 'string' || (typeof username === 'string' && typeof password === 'string');
  // Unlike other wrong arguments, this one is not shown.
  if (credentials !== undefined && !isValid)
    throw new TypeError('expected options.credentials to have a username and a password, or an identityToken');
  if (proxy !== undefined && proxy !== false && typeof proxy !== 'string')
    throw new TypeError('expected options.proxy to be a string or false');
  return {
    ...resolveRetry(options),
    credentials,
    proxy,
    onWarning,
    chunkSize: chunkSize === undefined ? undefined : expectInteger('options.chunkSize', chunkSize, undefined, 1),
    authFile: authFile === undefined || authFile === false ? authFile : expectPath('options.authFile', authFile),
    certDir: certDir === undefined ? undefined : expectPath('options.certDir', certDir),
    ca: Array.isArray(ca)
      ? expectStrings('options.ca', ca)
      : [expectString('options.ca', Buffer.isBuffer(ca) ? `${ca}` : ca)],
    tlsVerify: expectBoolean('options.tlsVerify', options.tlsVerify ?? true),
    stallTimeout: expectInteger('options.stallTimeout', options.stallTimeout ?? 60_000, 2 ** 31 - 1, 1),
  };
}

export async function resolveRegistries({ registriesConfig = {} }: RegistryOptions): Promise<RegistriesConfig> {
  const config = typeof registriesConfig === 'function' ? await registriesConfig() : registriesConfig;
  // To ignore a path, or a promise that was not awaited, would unblock registries.
  if (typeof config === 'object' && config !== null && !('then' in config) && !Array.isArray(config)) return config;
  throw wrongArgument('options.registriesConfig', 'what readRegistriesConfig gives', config);
}

/** For what we refuse ourselves, before a registry is asked. */
export const invalidCredentials = (message: string): OvermountError =>
  new OvermountError('INVALID_CREDENTIALS', message);
