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
import type { RegistriesConfig, RegistryRule } from '../../oci/registries.js';
import type { LayerIndexOptions } from '../copy/layer-form.js';
import type { SigningOptions } from '../signatures/options.js';
import { type RetryOptions, resolveRetry } from '../transfer/retry.js';
import type { UploadManager } from '../transfer/upload.js';

/** A password, or a token that the registry's token service exchanges for access. */
export type Credentials = { username: string; password: string } | { identityToken: string };

/** The options for reaching a registry. */
export interface RegistryOptions extends RetryOptions {
  /**
   * Credentials for the registry that the reference names. They are never sent to a mirror. Default: those in the auth
   * files.
   */
  credentials?: Credentials;
  /** Read only this auth file, or with false none. Default: podman's and Docker's. */
  authFile?: string | false;
  /** With false, certificates are not checked, and plain HTTP is used if HTTPS fails. Default: true, unless `registriesConfig` says `insecure`. */
  tlsVerify?: boolean;
  /** More certificates to trust, in PEM. Default: none. */
  ca?: string | readonly string[];
  /**
   * A directory with `*.crt` files to trust, and a `*.cert` with its `*.key` to present. Default: the registry's
   * directory in `certs.d`.
   */
  certDir?: string;
  /** A proxy's URL, or false for none. Default: `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, except for loopback. */
  proxy?: string | false;
  /** After this many milliseconds without a byte, a connection counts as dropped. Default: 60000. */
  stallTimeout?: number;
  /**
   * Mirrors, and insecure or blocked registries: the result of `readRegistriesConfig`, or a function that gives it.
   * Default: none, and no registries.conf is read.
   */
  registriesConfig?: RegistriesConfig | (() => Promise<RegistriesConfig>) | undefined;
  /** Called with each warning, such as a registry's `Warning` header. */
  onWarning?: ((message: string) => void) | undefined;
}

/** The options that say where else to look for an image. */
export interface MirrorOptions extends RegistryOptions {
  /**
   * For each registry, the mirrors to try first, as in `{ 'docker.io': ['mirror.example', 'cache.example/hub'] }`.
   * Default: none.
   */
  mirrors?: Readonly<Record<string, readonly string[]>>;
  /**
   * Look a short name up in the aliases and the search list of `registriesConfig`. Default: false, and a short name
   * means Docker Hub.
   */
  shortNames?: boolean | undefined;
}

/** The options for sending blobs to a registry. */
export interface ChunkedUploadOptions {
  /** The most bytes in one request. Default: a blob is sent whole, and in chunks only if that fails. */
  chunkSize?: number | undefined;
}

/** The options of `push`. */
export interface PushOptions
  extends TaskOptions,
    RegistryOptions,
    ChunkedUploadOptions,
    SigningOptions,
    LayerIndexOptions {
  /**
   * How to compress layers. podman can pull `zstd:chunked` partially. Default: gzip or zstd if the registry already has
   * the layer in that form, and otherwise gzip.
   */
  compression?: 'gzip' | 'zstd' | 'zstd:chunked';
  /** The level for `compression`, on that format's own scale. Default: the format's usual level. */
  level?: number;
  /**
   * The kind of manifest. Default: the kind that the image came with, or else `oci`. If the registry refuses the
   * default, the other kind is tried.
   */
  format?: 'oci' | 'docker';
  /** Fail if the manifest would differ from the one that the image came with. Default: false. */
  preserveDigests?: boolean | undefined;
  /** The manager that queues the uploads. Default: one that all pushes from the repository share. */
  uploads?: UploadManager;
}

export type RegistrySettings = Omit<RegistryOptions, 'ca' | 'registriesConfig'> &
  ChunkedUploadOptions &
  Required<Pick<RegistryOptions, 'tlsVerify' | 'stallTimeout' | keyof RetryOptions>> & {
    ca: string[];
    credentialHelpers?: readonly string[] | undefined;
    /** The rules of registries.conf, against which redirects and a descriptor's `urls` are checked. */
    registryRules?: readonly RegistryRule[] | undefined;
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
