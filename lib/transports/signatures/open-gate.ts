import { type PolicyOptions, resolvePolicy, resolveStorage, type SignatureLocationOptions } from './options.js';

/** What enforces the policy, which is loaded only if there is one. */
export async function openGate(
  options: PolicyOptions & SignatureLocationOptions & { signal?: AbortSignal | undefined },
) {
  const policy = await resolvePolicy(options);
  return policy && new (await import('./gate.js')).Gate(policy, () => resolveStorage(options), options.signal);
}
