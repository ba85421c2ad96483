// What registries.conf decides: where a name leads, and how that place may be reached.
import { OvermountError } from '../common/errors.js';
import { compareNames, quote } from '../common/text.js';
import {
  canonicalRegistry,
  formatReference,
  isShortName,
  parseReference,
  type Reference,
  tryParseReference,
} from './reference.js';

/** A place to try before a registry. */
export interface RegistryMirror {
  /** The mirror's host and path. It replaces the rule's prefix in an image's name. */
  location: string;
  /** Check no certificate, and allow plain HTTP. Default: false. */
  insecure?: boolean | undefined;
  /** Which references the mirror is asked for. Default: `all`. */
  pullFrom?: 'all' | 'digest-only' | 'tag-only' | undefined;
}

/** One `[[registry]]` table of registries.conf. */
export interface RegistryRule {
  /**
   * The start of the image names that the rule applies to, or a pattern such as `*.example.com`. The longest prefix
   * that matches a name wins.
   */
  prefix: string;
  /** What replaces the prefix when an image is read. Default: the prefix stays. */
  location?: string | undefined;
  /** Check no certificate, and allow plain HTTP. Default: false. */
  insecure?: boolean | undefined;
  /** Never contact the registry. Its mirrors are still used. Default: false. */
  blocked?: boolean | undefined;
  /** Places to try before the registry, in order. */
  mirrors?: readonly RegistryMirror[] | undefined;
}

/** The settings of a registries.conf. `readRegistriesConfig` reads them, or a program may write them itself. */
export interface RegistriesConfig {
  /** Rules for registries, and for namespaces within them. */
  registries?: readonly RegistryRule[] | undefined;
  /** For each short name, the full name that it stands for, without a tag. */
  aliases?: Readonly<Record<string, string>> | undefined;
  /** Where to look for a short name that has no alias, in order. */
  searchRegistries?: readonly string[] | undefined;
  /** With `enforcing`, a short name that could be in several registries is an error. */
  shortNameMode?: 'enforcing' | 'permissive' | 'disabled' | undefined;
  /** Where credentials are kept, in order. `containers-auth.json` stands for the auth files, and is the default. */
  credentialHelpers?: readonly string[] | undefined;
}

/** One place that may have an image. */
export interface Route {
  reference: Reference;
  isMirror: boolean;
  insecure: boolean;
  blocked: boolean;
}

/** A rule that fits a name, and what follows its prefix there. */
type Match = RegistryRule & { rest: string };

/** The case of a host, and which of Docker Hub's names it has, make no difference to any key of a rule. */
const canonical = (name: string): string => name.replace(/^[^/]+/, canonicalRegistry);
const hostOf = (name: string): string => name.split('/', 1)[0] as string;

/** What follows the prefix in the name, or undefined if the prefix does not fit. */
function restAfter(name: string, prefix: string): string | undefined {
  const host = name.split(/[:/]/, 1)[0] as string;
  if (prefix.startsWith('*.')) return host.endsWith(prefix.slice(1)) ? name.slice(host.length) : undefined;
  const rest = name.slice(prefix.length);
  return name.startsWith(prefix) && /^($|[:/@])/.test(rest) ? rest : undefined;
}

/** The rule that podman would choose: the longest prefix, and of equals the first in sorted order. */
function longestMatch(rules: readonly RegistryRule[], name: string): Match | undefined {
  const lowered = (text: string): string => text.replace(/^[^/]+/, (host) => host.toLowerCase());
  const matches = rules.flatMap((rule) => {
    const literal = restAfter(lowered(name), lowered(rule.prefix));
    const rest = literal ?? restAfter(canonical(name), canonical(rule.prefix));
    if (rest === undefined) return [];
    return { match: { ...rule, rest }, length: canonical(rule.prefix).length, isLiteral: literal !== undefined };
  });
  return matches.sort(
    (a, b) => b.length - a.length || +b.isLiteral - +a.isLiteral || compareNames(a.match.prefix, b.match.prefix),
  )[0]?.match;
}

/** The host and port that a connection would go to. The URL parser knows every way to write an IP address. */
function addressOf(name: string): { hostname: string; port: string } | undefined {
  // Not http or https, whose default ports the parser would drop.
  const [url, withPort] = ['http', 'registry'].map((scheme) => `${scheme}://${hostOf(name)}`) as [string, string];
  if (!URL.canParse(url) || !URL.canParse(withPort)) return undefined;
  return { hostname: canonicalRegistry(new URL(url).hostname.replace(/\.$/, '')), port: new URL(withPort).port };
}

/** The rules for the server that a name leads to, with their hosts written as the name's is. Blocking ones are first. */
function respelledFor(rules: readonly RegistryRule[], name: string): RegistryRule[] {
  const wanted = addressOf(name);
  return rules
    .toSorted((a, b) => Number(!a.blocked) - Number(!b.blocked))
    .flatMap((rule) => {
      const [own, path] = [addressOf(rule.prefix), rule.prefix.slice(hostOf(rule.prefix).length)];
      if (!wanted || own?.hostname !== wanted.hostname) return [];
      const port = wanted.port || '443';
      // As in podman, a bare host covers all of its ports.
      const isSamePort = own.port ? own.port === port : path === '' || port === '443' || port === '80';
      return isSamePort ? { prefix: hostOf(name) + path, blocked: rule.blocked } : [];
    });
}

/**
 * `name` is a registry, a repository or a reference. `blocked` also holds for other spellings of a rule's address, such
 * as `host:443` for `host`, unless a rule at least as specific is written for that spelling. No other key does, so that
 * `insecure` reaches no further than in podman.
 */
export function ruleFor({ registries = [] }: RegistriesConfig, name: string): Match | undefined {
  const plain = name.replace(/^([^/:]+)\.(?=$|[/:])/, '$1');
  const rule = longestMatch(registries, plain);
  const alike = longestMatch(respelledFor(registries, plain), plain);
  const ownLength = rule && !rule.prefix.startsWith('*.') ? canonical(rule.prefix).length : 0;
  return alike?.blocked && canonical(alike.prefix).length > ownLength ? { ...(rule ?? alike), blocked: true } : rule;
}

function relocated(location: string, rest: string): Reference {
  const name = location + rest;
  const reference = isShortName(name) ? undefined : tryParseReference(name);
  if (reference) return reference;
  // What comes before an @ may be a password.
  const shown = quote(location.replace(/^.*@/s, '[hidden]@') + rest);
  throw new OvermountError(
    'INVALID_CONFIG',
    `registries.conf leads to ${shown}, which names no repository of a registry`,
  );
}

/** Where to read an image, in order: the mirrors, and then its registry. */
export function routesTo(config: RegistriesConfig, reference: Reference): Route[] {
  const rule = ruleFor(config, formatReference(reference));
  if (!rule) return [{ reference, isMirror: false, insecure: false, blocked: false }];
  const route = (target: Reference, isMirror: boolean, insecure = false): Route => ({
    reference: target,
    isMirror,
    insecure,
    blocked: Boolean((!isMirror && rule.blocked) || ruleFor(config, formatReference(target))?.blocked),
  });
  const mirrors = (rule.mirrors ?? [])
    .filter(({ pullFrom }) => pullFrom !== (reference.digest ? 'tag-only' : 'digest-only'))
    .map(({ location, insecure }) => route(relocated(location, rule.rest), true, insecure));
  const isMoved = rule.location && rule.location !== rule.prefix;
  return [...mirrors, route(isMoved ? relocated(rule.location as string, rule.rest) : reference, false, rule.insecure)];
}

/** What a name may stand for, in order, by the aliases and the search list. With neither, it is on Docker Hub. */
export function expandShortName(
  { aliases = {}, searchRegistries = [], shortNameMode }: RegistriesConfig,
  text: string,
) {
  const usual = parseReference(text);
  if (!isShortName(text)) return [usual];
  const name = text.split(/[:@]/, 1)[0] as string;
  if (Object.hasOwn(aliases, name)) return [parseReference(aliases[name] + text.slice(name.length))];
  if (searchRegistries.length > 1 && shortNameMode === 'enforcing') {
    const problem = `${quote(text)} could be in any of ${searchRegistries.join(', ')}, and short-name-mode is enforcing`;
    throw new OvermountError('AMBIGUOUS', `${problem}; name the registry, or add an alias`);
  }
  return searchRegistries.length > 0 ? searchRegistries.map((host) => parseReference(`${host}/${text}`)) : [usual];
}
