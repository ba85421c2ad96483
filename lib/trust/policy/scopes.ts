// Which requirements of a policy apply to an image.
import { dirname } from 'node:path';
import { canonicalRegistry, formatReference, type Reference } from '../../oci/reference.js';
import type { PolicyRequirement, SignaturePolicy } from './policy-types.js';

/** The part of a policy that applies. */
export interface Rule {
  transport: string;
  /** Empty for the transport's default, and undefined for the policy's. */
  scope: string | undefined;
  requirements: readonly PolicyRequirement[];
}

/** One spelling for a host, so that capitals, `:443` or another of Docker Hub's names do not get around its scope. */
function canonical(name: string): string {
  return name.replace(/^[^/]+/, (host) =>
    canonicalRegistry(URL.canParse(`https://${host}`) ? new URL(`https://${host}`).host : host),
  );
}

/** The name itself, its repository, and each namespace up to the registry. */
export function prefixesOf(reference: Reference): string[] {
  const parts = [reference.registry, ...reference.repository.split('/')];
  return [formatReference(reference), ...parts.map((_, at) => parts.slice(0, parts.length - at).join('/'))];
}

/** Those of `scopes` that fit a name, the most specific first. The spelling that was used comes before any other. */
export function dockerScopes(scopes: readonly string[], reference: Reference): string[] {
  const prefixes = prefixesOf(reference);
  const labels = reference.registry.toLowerCase().replace(/:\d+$/, '').split('.');
  const wildcards = labels.slice(1).map((_, at) => `*.${labels.slice(at + 1).join('.')}`);
  const spelled = scopes.map(
    (scope) => [scope, scope.startsWith('*.') ? scope.toLowerCase() : canonical(scope)] as const,
  );
  const alike = (name: string): string[] => spelled.flatMap(([scope, plain]) => (plain === name ? scope : []));
  return [
    ...prefixes.filter((name) => scopes.includes(name)),
    ...[...prefixes.map(canonical), ...wildcards].flatMap(alike),
  ];
}

/** `path` is absolute, and has no symlink in it. */
export const pathScopes = (path: string): string[] =>
  dirname(path) === path ? [] : [path, ...pathScopes(dirname(path))];

/** `candidates` come with the most specific first. */
export function ruleAmong(policy: SignaturePolicy, transport: string, candidates: readonly string[]): Rule {
  const scopes = new Map(Object.entries(policy.transports?.[transport] ?? {}));
  const scope = [...candidates, ''].find((each) => scopes.has(each));
  return { transport, scope, requirements: (scope !== undefined && scopes.get(scope)) || policy.default };
}

export function dockerRule(policy: SignaturePolicy, reference: Reference): Rule {
  return ruleAmong(policy, 'docker', dockerScopes(Object.keys(policy.transports?.docker ?? {}), reference));
}
