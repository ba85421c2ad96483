import { OvermountError } from '../../common/errors.js';
import { expectBoolean, expectInteger, expectPath, expectString, expectStrings } from '../../common/expect.js';
import { type RetryOptions, resolveRetry } from '../transfer/retry.js';

/** A password, or a token that the registry's token service exchanges for access. */
export type Credentials = { username: string; password: string } | { identityToken: string };

/** How to reach a registry. */
export interface RegistryOptions extends RetryOptions {
  /** For the registry that the reference names, in place of the auth files. Never sent to a mirror. */
  credentials?: Credentials;
  /** Read this auth file alone, or with false none. Default: podman's and Docker's. */
  authFile?: string | false;
  /** With false, certificates are not checked, and plain HTTP is used if HTTPS fails. Default true. */
  tlsVerify?: boolean;
  /** Certificates, in PEM, to trust beside the usual ones. */
  ca?: string | readonly string[];
  /** A directory of `*.crt` to trust, and a `*.cert` with its `*.key` to present. Default: the host's in `certs.d`. */
  certDir?: string;
  /** A proxy's URL, or false for none. Default: `HTTPS_PROXY`, `HTTP_PROXY` and `NO_PROXY`, except for loopback. */
  proxy?: string | false;
  /** Milliseconds without a byte, after which a connection counts as dropped. Default 60000. */
  stallTimeout?: number;
}

export type RegistrySettings = Omit<RegistryOptions, 'ca'> &
  Required<Pick<RegistryOptions, 'tlsVerify' | 'stallTimeout' | keyof RetryOptions>> & { ca: string[] };

export function resolveSettings(options: RegistryOptions): RegistrySettings {
  const { credentials, authFile, certDir, proxy, ca = [] } = options;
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
    authFile: authFile === undefined || authFile === false ? authFile : expectPath('options.authFile', authFile),
    certDir: certDir === undefined ? undefined : expectPath('options.certDir', certDir),
    ca: Array.isArray(ca)
      ? expectStrings('options.ca', ca)
      : [expectString('options.ca', Buffer.isBuffer(ca) ? `${ca}` : ca)],
    tlsVerify: expectBoolean('options.tlsVerify', options.tlsVerify ?? true),
    stallTimeout: expectInteger('options.stallTimeout', options.stallTimeout ?? 60_000, 2 ** 31 - 1, 1),
  };
}

/** For what we refuse ourselves, before a registry is asked. */
export const invalidCredentials = (message: string): OvermountError =>
  new OvermountError('INVALID_CREDENTIALS', message);
