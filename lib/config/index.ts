// What this floor adds to the package's exports.
export type { RegistriesConfig, RegistryMirror, RegistryRule } from '../oci/registries.js';
export { readSignaturePolicy, type SignaturePolicyOptions } from './policy-json.js';
export { type RegistriesConfigOptions, readRegistriesConfig } from './registries-conf.js';
export { readSignatureStorage, type SignatureStorageOptions } from './registries-d.js';
export { readStorageConfig, type StorageConfig, type StorageConfigOptions } from './storage-conf.js';
