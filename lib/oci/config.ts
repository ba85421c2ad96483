// An image's config, and ImageConfig, its flat view.
import { type Digest, digestOf } from '../common/digest.js';
import { wrongArgument } from '../common/expect.js';
import { checkJsonLimits, isObject, type JsonObject, parseJson, parseStoredJson } from '../common/json.js';
import { hostPlatform, type Platform } from '../common/platform.js';
import { asDigest, asList, asObject } from './validate.js';

/** An image's configuration as one flat object. Converting from the OCI form and back loses nothing. */
export interface ImageConfig {
  /**
   * The image's ID in Docker's first format. A modern image's ID is the digest of its config, and is not stored here.
   */
  id?: string;
  /** The ID of the parent image, in Docker's first format. */
  parent?: string;
  /** A note on the image. */
  comment?: string;
  /** When the image was made, in RFC 3339. It is a string because a Date would drop the nanoseconds. */
  created?: string;
  /** The ID of the container that Docker committed. */
  container?: string;
  /** The configuration of that container. */
  containerConfig?: Record<string, unknown>;
  /** The version of Docker that made the image. */
  dockerVersion?: string;
  /** Who made the image. */
  author?: string;
  /** The CPU architecture, such as `amd64`. */
  architecture?: string;
  /** The CPU variant, such as `v7`. */
  variant?: string;
  /** The operating system, such as `linux`. */
  os?: string;
  /** The user that commands run as, in the form `USER[:GROUP]`. */
  user?: string;
  /** The ports that the image listens on, as in `{ '80/tcp': {} }`. */
  exposedPorts?: Record<string, unknown>;
  /** Environment variables, each as `NAME=value`. */
  env?: string[];
  /** The program to run, with its first arguments. */
  entrypoint?: string[];
  /** The default command, or the default arguments of `entrypoint`. */
  cmd?: string[];
  /** The paths that hold a container's data, as in `{ '/data': {} }`. */
  volumes?: Record<string, unknown>;
  /** The directory that commands start in. */
  workingDir?: string;
  /** The image's labels, by name. */
  labels?: Record<string, string>;
  /** The signal that asks a container to stop. */
  stopSignal?: string;
  /** Every other field, placed as in the OCI form: `rootfs`, `history`, `config.Healthcheck` and so on. */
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

/** Converts a flat config to the form that Docker and OCI use. */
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

/** Parses the config of a stored image, which an earlier release may have let in past the limits on JSON. */
export function parseStoredConfig(bytes: Uint8Array, what: string): JsonObject {
  return asObject(what, parseStoredJson(bytes, what, 'INVALID_IMAGE'));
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
  const text = JSON.stringify({
    ...hostPlatform(),
    config: {},
    ...document,
    rootfs,
    history: step ? [...history, step] : history,
  });
  // Otherwise the image could be made, but not saved or loaded.
  checkJsonLimits(text, 'the config');
  return Buffer.from(text);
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
