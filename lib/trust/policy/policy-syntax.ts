// Checks a policy as strictly as podman does. One mistake refuses the whole of it, since to skip a part could let an image in.
import { posix } from 'node:path';
import { inContext, OvermountError } from '../../common/errors.js';
import { isObject, type JsonObject } from '../../common/json.js';
import { quote } from '../../common/text.js';
import { isNamespace } from '../../oci/reference.js';
import { readSmallFile } from '../small-file.js';
import { parseStrictJson } from '../strict-json.js';
import { parseClaimedName } from './identities.js';
import type { SignaturePolicy } from './policy-types.js';

/** `where` is the path to the value, such as `default[0].keyPath`. */
type Check = (where: string, value: unknown) => void;

const invalid = (where: string, problem: string): OvermountError =>
  new OvermountError('INVALID_CONFIG', `${where || 'it'} ${problem}`);

const isText = (value: unknown): value is string => typeof value === 'string' && value !== '' && !value.includes('\0');

const textThat =
  (expectation: string, holds: (text: string) => unknown): Check =>
  (where, value) => {
    if (!isText(value) || !holds(value)) throw invalid(where, `should be ${expectation}`);
  };

const text = textThat('text that is not empty', () => true);
const base64 = textThat('in base64', (value) => /^[A-Za-z0-9+/\r\n]+={0,2}$/.test(value.trimEnd()));
const prefix = textThat('a registry, a namespace or a repository', isNamespace);

const listOf =
  (check: Check): Check =>
  (where, value) => {
    if (!Array.isArray(value) || value.length === 0) throw invalid(where, 'should be a list that is not empty');
    for (const [at, item] of value.entries()) check(`${where}[${at}]`, item);
  };

function asPlainObject(where: string, value: unknown): JsonObject {
  // A Map or a promise has no keys, and would pass for an object that asks for nothing.
  if (isObject(value) && Object.prototype.toString.call(value) === '[object Object]') return value;
  throw invalid(where, 'should be an object');
}

/** Checks an object's fields. Returns a function that checks how many of some keys are present. */
function fields(where: string, value: unknown, checks: Record<string, Check>, required: readonly string[] = []) {
  const object = asPlainObject(where, value);
  for (const key of Object.keys(object))
    if (object[key] !== undefined && !Object.hasOwn(checks, key))
      throw invalid(where, `has the unknown key ${quote(key)}`);
  for (const [key, check] of Object.entries(checks)) {
    if (object[key] !== undefined) check(where ? `${where}.${key}` : key, object[key]);
    else if (required.includes(key)) throw invalid(where, `lacks the key ${quote(key)}`);
  }
  return (amount: 'exactly one' | 'at most one' | 'at least one' | 'none', keys: readonly string[]): void => {
    const { length } = keys.filter((key) => object[key] !== undefined);
    const holds = {
      'exactly one': length === 1,
      'at most one': length <= 1,
      'at least one': length >= 1,
      none: !length,
    };
    if (!holds[amount]) throw invalid(where, `should have ${amount} of ${keys.join(', ')}`);
  };
}

const byType =
  (types: Record<string, Check>): Check =>
  (where, value) => {
    const { type, ...rest } = asPlainObject(where, value);
    if (typeof type === 'string' && Object.hasOwn(types, type)) return (types[type] as Check)(where, rest);
    const found = typeof type === 'string' ? `the unknown type ${quote(type)}` : 'no type';
    throw invalid(where, `has ${found}; known are ${Object.keys(types).join(', ')}`);
  };

const exactly =
  (checks: Record<string, Check> = {}): Check =>
  (where, value) =>
    void fields(where, value, checks, Object.keys(checks));

const signedIdentity = byType({
  matchExact: exactly(),
  matchRepoDigestOrExact: exactly(),
  matchRepository: exactly(),
  exactReference: exactly({
    dockerReference: textThat('a name with a tag or a digest', (name) => parseClaimedName(name)?.version),
  }),
  exactRepository: exactly({ dockerRepository: textThat("a repository's name", parseClaimedName) }),
  remapIdentity: exactly({ prefix, signedPrefix: prefix }),
});

const one = (stem: string) => ({ [`${stem}Path`]: text, [`${stem}Data`]: base64 });
const several = (stem: string) => ({ ...one(stem), [`${stem}Paths`]: listOf(text), [`${stem}Datas`]: listOf(base64) });

/** As in podman, these and `signedBaseLayer` are valid in a policy, but reject every image in their scope. */
const UNIMPLEMENTED_KEY_TYPES = ['signedByGPGKeys', 'X509Certificates', 'signedByX509CAs'];
const signedBaseLayer = exactly({ baseLayerIdentity: signedIdentity });

function signedBy(where: string, value: unknown): void {
  const keys = { ...one('key'), keyPaths: listOf(text) };
  const keyType = textThat('"GPGKeys"', (type) => ['GPGKeys', ...UNIMPLEMENTED_KEY_TYPES].includes(type));
  fields(where, value, { ...keys, keyType, signedIdentity }, ['keyType'])('exactly one', Object.keys(keys));
}

function pki(where: string, value: unknown): void {
  const [roots, intermediates] = [one('caRoots'), one('caIntermediates')];
  const has = fields(where, value, { ...roots, ...intermediates, subjectEmail: text, subjectHostname: text });
  has('exactly one', Object.keys(roots));
  has('at most one', Object.keys(intermediates));
  has('at least one', ['subjectEmail', 'subjectHostname']);
}

function sigstoreSigned(where: string, value: unknown): void {
  const given = asPlainObject(where, value);
  const fulcio: Check = (inner, content) => {
    const subjects = { subjectEmail: text, subjectURI: text };
    const has = fields(inner, content, { ...one('ca'), oidcIssuer: text, ...subjects }, ['oidcIssuer']);
    has(given.trustedRootPath === undefined ? 'exactly one' : 'none', Object.keys(one('ca')));
    has('exactly one', Object.keys(subjects));
  };
  const signers = { ...several('key'), fulcio, pki };
  const logs = { ...several('rekorPublicKey'), trustedRootPath: text };
  const has = fields(where, value, { ...signers, ...logs, signedIdentity });
  has('exactly one', Object.keys(signers));
  has(given.fulcio ? 'exactly one' : given.pki ? 'none' : 'at most one', Object.keys(logs));
}

const requirements = listOf(
  byType({ insecureAcceptAnything: exactly(), reject: exactly(), signedBy, sigstoreSigned, signedBaseLayer }),
);

function checkScope(where: string, transport: string, scope: string): void {
  if (scope === '') return;
  if (['docker-archive', 'tarball'].includes(transport))
    throw invalid(where, 'is a scope, but only "" is allowed here');
  const isPlain = posix.isAbsolute(scope) && posix.resolve(scope) === scope && scope !== '/';
  if (['oci', 'oci-archive', 'dir'].includes(transport) && !isPlain)
    throw invalid(where, 'should be an absolute path in its shortest form, and not "/"');
  if (transport === 'containers-storage' && !/^\[([^@\]]+@)?\/[^\]]*\]/.test(scope))
    throw invalid(where, 'should begin with [ROOT] or [DRIVER@ROOT]');
}

/** As in podman, a transport that is not known is allowed, and its requirements are checked all the same. */
function transports(where: string, value: unknown): void {
  for (const [transport, scopes] of Object.entries(asPlainObject(where, value))) {
    const inner = `${where}[${quote(transport)}]`;
    for (const [scope, list] of Object.entries(asPlainObject(inner, scopes))) {
      checkScope(`${inner}[${quote(scope)}]`, transport, scope);
      requirements(`${inner}[${quote(scope)}]`, list);
    }
  }
}

export function checkPolicy(value: unknown, what: string, path?: string): SignaturePolicy {
  try {
    fields('', value, { default: requirements, transports }, ['default']);
    return value as SignaturePolicy;
  } catch (error) {
    throw inContext(error, what, { path });
  }
}

export async function readPolicyFile(path: string): Promise<SignaturePolicy> {
  const bytes = await readSmallFile(path).catch((error) => Promise.reject(inContext(error, 'the signature policy')));
  const what = `the signature policy ${quote(path)}`;
  return checkPolicy(parseStrictJson(bytes, what, 'INVALID_CONFIG'), what, path);
}
