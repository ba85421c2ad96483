// Makes connections, as the options and registries.conf allow.
import { OvermountError } from '../../common/errors.js';
import { type RegistriesConfig, type Route, ruleFor } from '../../oci/registries.js';
import { type ChunkedUploadOptions, type RegistryOptions, resolveRegistries, resolveSettings } from './options.js';
import { Connection, type Endpoint } from './protocol/connection.js';

type Access = ConstructorParameters<typeof Connection>[1];

/** The option `tlsVerify`, where it is given, comes before `insecure`. */
export function connectBy(
  endpoint: Endpoint,
  access: Access,
  { insecure, blocked }: Partial<Pick<Route, 'insecure' | 'blocked'>>,
  { credentialHelpers, registries: registryRules }: RegistriesConfig,
  options: RegistryOptions & ChunkedUploadOptions,
): Connection {
  const settings = resolveSettings({ ...options, tlsVerify: options.tlsVerify ?? !insecure });
  if (!blocked) return new Connection(endpoint, access, { ...settings, credentialHelpers, registryRules });
  const name = [endpoint.registry, endpoint.repository].filter(Boolean).join('/');
  throw new OvermountError('REGISTRY_BLOCKED', `${name} is blocked in registries.conf`);
}

/** To the registry itself. As in podman, mirrors and locations are only for reading an image. */
export async function connect(
  endpoint: Endpoint,
  name: string,
  access: Access,
  options: RegistryOptions & ChunkedUploadOptions,
) {
  const config = await resolveRegistries(options);
  const { insecure, blocked } = ruleFor(config, name) ?? {};
  return connectBy(endpoint, access, { insecure, blocked }, config, options);
}
