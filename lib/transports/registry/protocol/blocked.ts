// Keeps redirects and a descriptor's `urls` away from what registries.conf blocks.
import { OvermountError } from '../../../common/errors.js';
import { type RegistryRule, ruleFor } from '../../../oci/registries.js';
import { doNotRetry } from '../../transfer/retry.js';
import { portOf, repositoryOf, showUrl } from './url.js';

/**
 * Throws if `url` is blocked. `base` is the URL of the repository whose registry gave it, or undefined if an image did.
 *
 * A registry that is allowed must be able to reach its own storage. People block `*.com` to allow only a few registries,
 * so a wildcard stops a registry's redirect only if that leads to another registry.
 */
export function checkBlocked(registries: readonly RegistryRule[] | undefined, url: URL, base: URL | undefined): void {
  if (!registries?.some(({ blocked }) => blocked)) return;
  const repository = repositoryOf(url);
  if (url.host === base?.host && (!repository || base.pathname === `/v2/${repository}/`)) return;
  // To registries.conf, a name without a port is at 443.
  const host = url.protocol === 'http:' ? `${url.hostname}:${portOf(url)}` : url.host;
  const rule = ruleFor({ registries }, host + (repository ? `/${repository}` : url.pathname));
  if (!rule?.blocked || (base && !repository && rule.prefix.startsWith('*.'))) return;
  throw doNotRetry(new OvermountError('REGISTRY_BLOCKED', `${showUrl(url)} is blocked in registries.conf`));
}
