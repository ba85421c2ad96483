// Image references, normalized as Docker does it: "alpine" is "docker.io/library/alpine:latest".
import { type Digest, isDigest } from '../common/digest.js';
import { OvermountError } from '../common/errors.js';
import { expectString } from '../common/expect.js';
import { quote } from '../common/text.js';

/** The parts of an image's full name. */
export interface Reference {
  /** The registry's host, such as `docker.io`. */
  registry: string;
  /** The path within the registry, such as `library/node`. */
  repository: string;
  /** The tag. Undefined only if the name has a digest and no tag. */
  tag: string | undefined;
  /** The manifest's digest, if the name has one. */
  digest: Digest | undefined;
}

const LABEL = '[a-zA-Z0-9](?:[a-zA-Z0-9-]*[a-zA-Z0-9])?';
const REGISTRY = new RegExp(`^(?:${LABEL}(?:\\.${LABEL})*|\\[[0-9a-fA-F:]+\\])(?::\\d+)?$`);
const COMPONENT = /^[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;
const MAX_NAME = 255;
const DOCKER_HUB = 'docker.io';
const HUB_ALIASES = ['index.docker.io', 'registry-1.docker.io', 'registry.hub.docker.com'];

/** One spelling for each registry, by which to look up its credentials and its rules. */
export function canonicalRegistry(registry: string): string {
  const host = registry.toLowerCase();
  return HUB_ALIASES.includes(host) ? DOCKER_HUB : host;
}

/** Whether a name leaves out its registry. */
export function isShortName(text: string): boolean {
  const [first = '', second] = text.split('/', 2);
  return second === undefined || !(/[.:A-Z]/.test(first) || first === 'localhost');
}

/** Whether a text is `HOST[:PORT]`, with or without a path such as a repository has. */
export function isNamespace(text: string): boolean {
  const [host = '', ...path] = text.split('/');
  return text.length <= MAX_NAME && REGISTRY.test(host) && path.every((part) => COMPONENT.test(part));
}

/** A reference, or the reason why the text is none. */
function read(text: string): Reference | string {
  if (text.length > 2 * MAX_NAME + 16) return 'it is too long';
  const [, name = '', tag, digest] = /^(.*?)(?::([^:/@\]]*))?(?:@(.*))?$/s.exec(text) ?? [];
  const components = name.split('/');
  let registry = isShortName(name) ? DOCKER_HUB : (components.shift() as string);
  if (registry === 'index.docker.io') registry = DOCKER_HUB;
  if (/^(sha256:)?[0-9a-f]{64}$/.test(text)) return 'it would be taken for an image ID';
  if (!REGISTRY.test(registry)) return 'its registry is not a host name';
  if (!components.every((part) => COMPONENT.test(part))) {
    return 'a repository is lower-case letters and digits, joined by ".", "_", "-" or "/"';
  }
  if (tag !== undefined && !TAG.test(tag)) return 'a tag is up to 128 letters, digits, "_", "." and "-"';
  if (digest !== undefined && !isDigest(digest)) return 'its digest is not a SHA-256 or SHA-512 in hex';
  if (registry === DOCKER_HUB && components.length === 1) components.unshift('library');
  const repository = components.join('/');
  if (registry.length + 1 + repository.length > MAX_NAME) return `its name is over ${MAX_NAME} characters`;
  return { registry, repository, tag: tag ?? (digest ? undefined : 'latest'), digest };
}

export function tryParseReference(text: string): Reference | undefined {
  const result = read(text);
  return typeof result === 'string' ? undefined : result;
}

/** A URL with a password in it is a common mistake. An archive's names come here too, so the time must be linear. */
function withoutPassword(text: string): string {
  const [colon, [head = ''] = []] = [text.indexOf(':'), /^.*@(?!sha\d+:)/s.exec(text) ?? undefined];
  if (colon < 0 || colon >= head.length) return text;
  return `${text.slice(0, text.lastIndexOf('/', colon) + 1)}[hidden]@${text.slice(head.length)}`;
}

/** Normalizes an image's name as Docker does, and gives its parts. */
export function parseReference(text: string): Reference {
  const result = read(expectString('the reference', text));
  if (typeof result !== 'string') return result;
  throw new OvermountError('INVALID_NAME', `${quote(withoutPassword(text))} is not a valid image name: ${result}`);
}

export function formatReference({ registry, repository, tag, digest }: Reference): string {
  return `${registry}/${repository}${tag ? `:${tag}` : ''}${digest ? `@${digest}` : ''}`;
}

export function normalizeReference(text: string): string {
  return formatReference(parseReference(text));
}

/** The full names that a short one may stand for, best first. podman puts local images under "localhost". */
export function expandReference(text: string): string[] {
  return [text, `localhost/${text}`].flatMap((candidate) => {
    const reference = tryParseReference(candidate);
    return reference ? formatReference(reference) : [];
  });
}
