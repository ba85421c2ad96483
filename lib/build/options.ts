// What `build` takes and gives.
import {
  expectBoolean,
  expectInteger,
  expectOneOf,
  expectPath,
  expectString,
  wrongArgument,
} from '../common/expect.js';
import { isObject } from '../common/json.js';
import type { Image } from '../store/objects/image.js';
import type { PullOptions } from '../transports/registry/pull.js';

/** One instruction of a build, as it begins or is found in the cache. */
export interface BuildStep {
  /** The stage's alias, or else its index. */
  stage: string;
  /** From 1, which is the stage's FROM. */
  number: number;
  /** How many the stage has. */
  total: number;
  /** As it is written, on one line. */
  instruction: string;
  /** A step that is found in the cache is reported a second time, with this. */
  cached: boolean;
}

/** The options of `pull` apply to the images that have to be pulled. `platform` is that of the result too. */
export interface BuildOptions extends PullOptions {
  /** The directory that COPY and ADD read. */
  context: string;
  /** The Containerfile's path, or its bytes. Default: `Containerfile`, or else `Dockerfile`, in the context. */
  file?: string | Uint8Array | undefined;
  /** In place of `.containerignore` or `.dockerignore`. */
  ignoreFile?: string | undefined;
  /** One or several, for the result. */
  name?: string | readonly string[] | undefined;
  /** The stage to build. Default: the last. */
  target?: string | undefined;
  /** Values for ARG. */
  args?: Readonly<Record<string, string>> | undefined;
  /** For the result, on top of its own. */
  labels?: Readonly<Record<string, string>> | undefined;
  /** Make each RUN, COPY and ADD a layer of its own, and take it from the cache where nothing has changed. */
  layers?: boolean | undefined;
  /** With false, every step is carried out afresh. Default true. */
  cache?: boolean | undefined;
  /** When to pull a base image. Default `missing`. */
  pull?: 'missing' | 'always' | 'never' | undefined;
  /** What RUN can reach. Default `host`. */
  network?: 'host' | 'none' | undefined;
  /** The OCI runtime's name or path. Default: runc, or else crun. */
  runtime?: string | undefined;
  /** Seconds since 1970: the time of the image, and of every file that it adds. Default: `SOURCE_DATE_EPOCH`, or now. */
  timestamp?: number | undefined;
  /** Keep an image of each stage that was built. */
  saveStages?: boolean | undefined;
  /** Label those images, and the result, with `io.buildah.stage.*`. It needs `saveStages`. */
  stageLabels?: boolean | undefined;
  /** Told of each instruction as it begins. */
  onStep?: ((step: BuildStep) => void) | undefined;
  /** What RUN prints, as it comes. */
  onOutput?: ((chunk: Buffer, stream: 'stdout' | 'stderr') => void) | undefined;
  /** Told of an argument that no ARG uses, and of a flag that has no effect. */
  onWarning?: ((message: string) => void) | undefined;
}

/** A stage that was built. */
export interface BuiltStage {
  index: number;
  /** Its alias, or else its index. */
  name: string;
  /** Undefined if it was not kept. */
  imageId: string | undefined;
}

/** What one `COPY --from` wrote. */
export interface CopiedFiles {
  /** The stage that it is in. */
  stage: string;
  line: number;
  instruction: string;
  /** The stage, or the image, that it read. */
  from: string;
  /** That one's image. Undefined for a stage that was not kept. */
  imageId: string | undefined;
  /** Absolute, and sorted. */
  paths: string[];
}

/** What `build` made. */
export interface BuildResult {
  image: Image;
  /** A UUID. With `stageLabels`, the stages that were kept have it as `io.buildah.build.id`. */
  buildId: string;
  /** In the file's order, the target last. */
  stages: BuiltStage[];
  copies: CopiedFiles[];
}

export function checkOptions(options: BuildOptions): void {
  expectPath('options.context', options?.context);
  const { file, timestamp, pull = 'missing', network = 'host' } = options;
  if (file !== undefined && !(file instanceof Uint8Array)) expectPath('options.file', file);
  for (const name of ['ignoreFile', 'target', 'runtime'] as const)
    if (options[name] !== undefined) expectPath(`options.${name}`, options[name]);
  for (const name of ['layers', 'cache', 'saveStages', 'stageLabels'] as const)
    expectBoolean(`options.${name}`, options[name] ?? false);
  for (const name of ['args', 'labels'] as const) {
    if (!isObject(options[name] ?? {})) throw wrongArgument(`options.${name}`, 'an object of strings', options[name]);
    for (const [key, value] of Object.entries(options[name] ?? {})) {
      if (!/^[^\0]+$/.test(key)) throw wrongArgument(`each of options.${name}`, 'named', key);
      expectString(`options.${name}.${key}`, value);
    }
  }
  const YEAR_10000 = 253_402_300_800;
  if (timestamp !== undefined) expectInteger('options.timestamp', timestamp, YEAR_10000 - 1);
  expectOneOf('options.pull', pull, ['missing', 'always', 'never']);
  expectOneOf('options.network', network, ['host', 'none']);
  if (options.stageLabels && !options.saveStages)
    throw wrongArgument('options.saveStages', 'true beside stageLabels', options.saveStages);
}
