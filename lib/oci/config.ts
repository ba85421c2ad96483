// An image's config, and ImageConfig, its flat view.
import { type Digest, digestOf } from '../common/digest.js';
import { wrongArgument } from '../common/expect.js';
import { isObject, type JsonObject, parseJson } from '../common/json.js';
import { hostPlatform, type Platform } from './platform.js';
import { asDigest, asList, asObject } from './validate.js';

/** An image's configuration, flat. Converting from the OCI form and back loses nothing. */
export interface ImageConfig {
  /** From Docker's first format. A modern image's ID is its config's digest, and is not in it. */
  id?: string;
  parent?: string;
  comment?: string;
  /** RFC 3339. A string, since a Date would drop the nanoseconds. */
  created?: string;
  /** The container that was committed, and its configuration. */
  container?: string;
  containerConfig?: Record<string, unknown>;
  dockerVersion?: string;
  author?: string;
  architecture?: string;
  variant?: string;
  os?: string;
  user?: string;
  /** A set, as in `{ '80/tcp': {} }`. */
  exposedPorts?: Record<string, unknown>;
  env?: string[];
  entrypoint?: string[];
  cmd?: string[];
  /** A set, as in `{ '/data': {} }`. */
  volumes?: Record<string, unknown>;
  workingDir?: string;
  labels?: Record<string, string>;
  stopSignal?: string;
  /** Every other field, where the OCI form has it: `rootfs`, `history`, `config.Healthcheck` and so on. */
  extra?: Record<string, unknown>;
}

const isString = (value: unknown): boolean => typeof value === 'string';
const TYPES = {
  'a string': isString,
  'an object': isObject,
  'an array of strings': (value: unknown) => Array.isArray(value) && value.every(isString),
  'an object of strings': (value: unknown) => isObject(value) && Object.values(value).every(isString),
};

/** Each flat field's name in the OCI form. Those that begin with a capital are inside its `config`. */
const FIELDS: Record<Exclude<keyof ImageConfig, 'extra'>, [string, keyof typeof TYPES]> = {
  id: ['id', 'a string'],
  parent: ['parent', 'a string'],
  comment: ['comment', 'a string'],
  created: ['created', 'a string'],
  container: ['container', 'a string'],
  containerConfig: ['container_config', 'an object'],
  dockerVersion: ['docker_version', 'a string'],
  author: ['author', 'a string'],
  architecture: ['architecture', 'a string'],
  variant: ['variant', 'a string'],
  os: ['os', 'a string'],
  user: ['User', 'a string'],
  exposedPorts: ['ExposedPorts', 'an object'],
  env: ['Env', 'an array of strings'],
  entrypoint: ['Entrypoint', 'an array of strings'],
  cmd: ['Cmd', 'an array of strings'],
  volumes: ['Volumes', 'an object'],
  workingDir: ['WorkingDir', 'a string'],
  labels: ['Labels', 'an object of strings'],
  stopSignal: ['StopSignal', 'a string'],
};

const isNested = (key: string): boolean => /^[A-Z]/.test(key);

/** Flattens a Docker or OCI config. A field of an unexpected type, such as `"Cmd": null`, stays in `extra`. */
export function fromOciConfig(document: Record<string, unknown>): ImageConfig {
  if (!isObject(document)) throw wrongArgument('the config', 'an object', document);
  const extra = { ...document };
  if (isObject(extra.config)) extra.config = { ...extra.config };
  const flat: JsonObject = {};
  for (const [field, [key, type]] of Object.entries(FIELDS)) {
    const holder = isNested(key) ? extra.config : extra;
    if (!isObject(holder) || !TYPES[type](holder[key])) continue;
    flat[field] = holder[key];
    delete holder[key];
  }
  return { ...flat, extra };
}

/** The Docker and OCI form of a flat config. */
export function toOciConfig(config: ImageConfig): Record<string, unknown> {
  if (!isObject(config as unknown)) throw wrongArgument('config', 'an object', config);
  const { extra = {}, ...fields } = config;
  const document = { ...extra };
  for (const [field, value] of Object.entries(fields)) {
    if (!Object.hasOwn(FIELDS, field)) throw wrongArgument('each key of config', 'a field of ImageConfig', field);
    const [key, type] = FIELDS[field as keyof typeof FIELDS];
    if (value === undefined) continue;
    if (!TYPES[type](value)) throw wrongArgument(`config.${field}`, type, value);
    if (!isNested(key)) document[key] = value;
    else document.config = { ...(isObject(document.config) ? document.config : {}), [key]: value };
  }
  return document;
}

export function parseConfig(bytes: Uint8Array, what: string): JsonObject {
  return asObject(what, parseJson(bytes, what, 'INVALID_IMAGE'));
}

export function diffIdsOf(document: JsonObject, what: string): Digest[] {
  return asList(`${what}: rootfs.diff_ids`, asObject(`${what}: rootfs`, document.rootfs).diff_ids, asDigest);
}

export function platformOf(document: JsonObject): Platform | undefined {
  const { os, architecture, variant } = fromOciConfig(document);
  return os && architecture ? { os, architecture, variant } : undefined;
}

const layersIn = (history: readonly JsonObject[]): number => history.filter((step) => !step.empty_layer).length;

/** A config's history, with a blank step for each of its `layers` that it says nothing of. */
export function paddedHistory({ history, created }: JsonObject, layers: number): JsonObject[] {
  const past = Array.isArray(history) ? history.filter(isObject) : [];
  return [...past, ...Array.from({ length: Math.max(0, layers - layersIn(past)) }, () => ({ created }))];
}

/**
 * The bytes of a config for these layers. Readers insist that the history has one step for each layer, so it is
 * made to. `step` describes the top layer.
 */
export function buildConfig(document: JsonObject, diffIds: readonly Digest[], step?: JsonObject): Buffer {
  const below = diffIds.length - (step ? 1 : 0);
  const padded = paddedHistory(document, below);
  // Of a history with too many steps, there is no telling which are right.
  const history = layersIn(padded) > below ? paddedHistory({ created: document.created }, below) : padded;
  const rootfs = { type: 'layers', diff_ids: diffIds };
  return Buffer.from(
    JSON.stringify({
      ...hostPlatform(),
      config: {},
      ...document,
      rootfs,
      history: step ? [...history, step] : history,
    }),
  );
}

/** The OCI chain ID, which names a layer together with all beneath it. */
export function chainId(parent: string | undefined, diffId: Digest): Digest {
  return parent === undefined ? diffId : digestOf(`${parent} ${diffId}`);
}

/** What an image that is built on this one starts from. The rest tells how this one was made, and would be untrue of it. */
export function heritableConfig(base: ImageConfig): ImageConfig {
  const { id, parent, comment, container, containerConfig, dockerVersion, ...config } = base;
  return config;
}
