// What `build` takes and gives.
import type { ErrorCode } from '../common/errors.js';
import type { Destination } from '../common/sink.js';
import type { Platform } from '../oci/platform.js';
import type { Image } from '../store/objects/image.js';
import type { PullOptions } from '../transports/registry/pull.js';
import type { PushResult } from '../transports/registry/push.js';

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
  /** Like `linux/arm64`. Only where several are built. */
  platform?: string;
}

/** Where a secret comes from. Give one of the three. */
export interface BuildSecret {
  /** A path. It may be a pipe's. */
  file?: string | undefined;
  /** The name of a variable of this process. */
  env?: string | undefined;
  value?: string | Uint8Array | undefined;
}

/** Where cached steps are kept for other machines: a tag in a registry, or a directory. */
export type CacheLocation = { reference: string } | { directory: string };

/** One more form in which to write the result: its files as a directory or a tar, or the image as an archive. */
export type BuildOutput =
  { type: 'local'; destination: string } | { type: 'tar' | 'oci-archive' | 'docker-archive'; destination: Destination };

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
  /** Take steps from these caches too. It turns `layers` on. A cache that is absent is a warning. */
  cacheFrom?: readonly CacheLocation[] | undefined;
  /** Write the steps of every stage to these. It turns `layers` on. */
  cacheTo?: readonly CacheLocation[] | undefined;
  /** With false, every step is carried out afresh. Default true. */
  cache?: boolean | undefined;
  /** In place of `platform`: build an image for each. `push` and an `oci-archive` output put them under one index. */
  platforms?: readonly (string | Platform)[] | undefined;
  /** By a name that FROM or `--from` uses: a directory, `docker-image://NAME`, `oci-layout://PATH`, or a git or other URL. */
  contexts?: Readonly<Record<string, string>> | undefined;
  /** For `RUN --mount=type=secret`, by ID. */
  secrets?: Readonly<Record<string, BuildSecret>> | undefined;
  /** For `RUN --mount=type=ssh`, by ID: an agent's socket, or private keys, or with no path `SSH_AUTH_SOCK`. */
  ssh?: Readonly<Record<string, readonly string[]>> | undefined;
  /** For the /etc/hosts of RUN: one address or several, by name. */
  hosts?: Readonly<Record<string, string | readonly string[]>> | undefined;
  outputs?: readonly BuildOutput[] | undefined;
  /** Push the result to each of its names. */
  push?: boolean | undefined;
  /** How many steps may be carried out at once. Default: two for each core, and at least 8. */
  concurrency?: number | undefined;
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
  /** What RUN prints, as it comes, with secrets masked. Stages run side by side, so `step` says whose it is. */
  onOutput?: ((chunk: Buffer, stream: 'stdout' | 'stderr', step: BuildStep) => void) | undefined;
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
  /** It has the names. Of several platforms' images, this machine's, or else the first. `stages` and `copies` are its. */
  image: Image;
  /** One for each platform, in their order. */
  images: Image[];
  /** With `push`, one for each name. */
  pushed: PushResult[];
  /** A UUID. With `stageLabels`, the stages that were kept have it as `io.buildah.build.id`. */
  buildId: string;
  /** In the file's order, the target last. */
  stages: BuiltStage[];
  copies: CopiedFiles[];
}

/** What `checkBuild` has found. */
export interface BuildProblem {
  /** An error makes the file invalid. After a warning it may still fail, for want of a file or an argument. */
  severity: 'error' | 'warning';
  /** The one that a build would fail with. */
  code: ErrorCode;
  /** Undefined for one that concerns the whole file. */
  line: number | undefined;
  /** It names the file and the line too. */
  message: string;
}
