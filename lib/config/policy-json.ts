// Finds policy.json.

import { lstat } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, operation } from '../common/errors.js';
import { expectPath } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import { quote } from '../common/text.js';
import { formatReference, isNamespace, isShortName, tryParseReference } from '../oci/reference.js';
import { SYSTEM_CONFIG_DIRS, userConfigDirs } from '../sys/files/config-dirs.js';
import type { SignaturePolicy } from '../trust/policy/policy-types.js';

/** The options of `readSignaturePolicy`. */
export interface SignaturePolicyOptions {
  /** The file to read. Default: `CONTAINERS_POLICY_JSON`, or else the user's policy.json, or else the system's. */
  file?: string | undefined;
  /** Called with each warning, such as a scope that no image can match. */
  onWarning?: ((message: string) => void) | undefined;
}

/** A symlink that leads nowhere counts, and then fails: to pass over it would turn the policy off. */
async function findPolicy(): Promise<string | undefined> {
  for (const folder of [...userConfigDirs(), ...SYSTEM_CONFIG_DIRS]) {
    const path = join(folder, 'policy.json');
    if (await ifExists(lstat(path))) return path;
  }
  return undefined;
}

function canMatch(scope: string): boolean {
  if (scope === '' || scope.startsWith('*.')) return /^$|^\*(\.[\w-]+)+$/.test(scope);
  const reference = tryParseReference(scope);
  return !isShortName(`${scope}/`) && (isNamespace(scope) || (!!reference && formatReference(reference) === scope));
}

/**
 * Reads policy.json as podman would, for the option `policy`. Gives undefined if no file is named and the machine has
 * none.
 */
export function readSignaturePolicy(options: SignaturePolicyOptions = {}): Promise<SignaturePolicy | undefined> {
  return operation('readSignaturePolicy', async () => {
    checkOptions('readSignaturePolicy', options);
    const { file, onWarning } = options;
    const path =
      file === undefined
        ? process.env.CONTAINERS_POLICY_JSON || (await findPolicy())
        : expectPath('options.file', file);
    if (path === undefined) return undefined;
    const policy = await (await import('../trust/policy/policy-syntax.js')).readPolicyFile(path);
    for (const scope of Object.keys(policy.transports?.docker ?? {}).filter((each) => !canMatch(each)))
      onWarning?.(
        `${quote(path)}: the scope ${quote(scope)} fits no image; write it in full, as docker.io/library/alpine`,
      );
    return policy;
  });
}
