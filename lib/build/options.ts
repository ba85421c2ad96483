// What `build` takes and gives.
import type { ErrorCode } from '../common/errors.js';
import type { Platform } from '../common/platform.js';
import type { Destination } from '../common/sink.js';
import type { Source } from '../common/source.js';
import type { Capabilities } from '../runtime/capabilities.js';
import type { Image } from '../store/internal.js';
import type { PullOptions } from '../transports/registry/pull.js';
import type { PushOptions, PushResult } from '../transports/registry/push.js';

/** One instruction of a build, as it is reported to `onStep`. */
export interface BuildStep {
  /** The name of the step's stage, or its index if it has no name. */
  stage: string;
  /** The step's position in its stage. FROM is 1. */
  number: number;
  /** How many steps the stage has. */
  total: number;
  /** The instruction as it is written, on one line. */
  instruction: string;
  /** A step that is found in the cache is reported twice, and this is true the second time. */
  cached: boolean;
  /** Such as `linux/arm64`. Present only when several platforms are built. */
  platform?: string;
}

/** Where a build secret comes from. Give exactly one of the three fields. */
export interface BuildSecret {
  /** The path of a file or a pipe that holds the secret. */
  file?: string | undefined;
  /** The name of an environment variable of this process that holds the secret. */
  env?: string | undefined;
  /** The secret itself. */
  value?: string | Uint8Array | undefined;
}

/** Where cached steps are kept for other machines: a tag in a registry, or a directory. */
export type CacheLocation = { reference: string } | { directory: string };

/** A place to write the result of a build: its files as a directory or a tar, or the image as an archive or a layout. */
export type BuildOutput =
  | {
      type: 'local';
      destination: string;
      /** Put each platform's files in a folder such as `linux_arm64`. Default: only if there are several platforms. */
      platformSplit?: boolean | undefined;
    }
  | {
      type: 'tar' | 'oci-archive' | 'docker-archive';
      destination: Destination;
      /** For `tar`, as for `local`. */
      platformSplit?: boolean | undefined;
      /** For `oci-archive`: how to compress the layers. Default: as `save` does. */
      compression?: 'none' | 'gzip' | 'zstd' | undefined;
      /** The level for `compression`, on that format's own scale. Default: the format's usual level. */
      level?: number | undefined;
    }
  | {
      type: 'oci-dir';
      destination: string;
      /** How to compress the layers. Default: as `save` does. */
      compression?: 'none' | 'gzip' | 'zstd' | undefined;
      /** The level for `compression`, on that format's own scale. Default: the format's usual level. */
      level?: number | undefined;
    };

/** How `build` pushes its image. These options do not apply to base images or caches. */
export interface BuildPushOptions extends Pick<PushOptions, 'compression' | 'level' | 'format' | 'tlsVerify'> {
  /** Push to each name's repository by digest alone, and set no tag there. Default: false. */
  byDigest?: boolean | undefined;
}

/**
 * The options of `build` and `checkBuild`. Those that come from `pull` apply to base images, and `platform` is also the
 * platform of the result.
 */
export interface BuildOptions extends PullOptions {
  /** What COPY and ADD read: a directory, a git repository's address, a URL, or `-` for `input`. */
  context: string;
  /**
   * With the context `-`: a tar of the context, which may be compressed, or a Containerfile that needs no context.
   * Default: none, and `-` is then a directory's name.
   */
  input?: Source | undefined;
  /** The Containerfile's path, or its bytes. Default: `Containerfile`, or else `Dockerfile`, in the context. */
  file?: string | Uint8Array | undefined;
  /** The path of the ignore file. Default: `.containerignore`, or else `.dockerignore`. */
  ignoreFile?: string | undefined;
  /** One or more names for the built image. Default: none. */
  name?: string | readonly string[] | undefined;
  /** The stage to build. Default: the last. */
  target?: string | undefined;
  /** Values for ARG instructions. Default: none. */
  args?: Readonly<Record<string, string>> | undefined;
  /** Labels to add to the built image. Default: none. */
  labels?: Readonly<Record<string, string>> | undefined;
  /**
   * Make each RUN, COPY and ADD a layer of its own, and reuse it from the cache if nothing has changed. Default: false,
   * unless `cacheFrom` or `cacheTo` is given.
   */
  layers?: boolean | undefined;
  /** Shared caches to reuse steps from. A cache that does not exist is a warning. Default: none. */
  cacheFrom?: readonly CacheLocation[] | undefined;
  /** Shared caches to write the steps of every stage to. Default: none. */
  cacheTo?: readonly CacheLocation[] | undefined;
  /** With false, no cached step is reused. Default: true. */
  cache?: boolean | undefined;
  /** The names of stages whose cached steps are not reused. Default: none. */
  noCacheStages?: readonly string[] | undefined;
  /**
   * Build one image for each of these platforms. `push` and an `oci-archive` output put the images under one index.
   * Default: only `platform`.
   */
  platforms?: readonly (string | Platform)[] | undefined;
  /**
   * More contexts, by the name that FROM or `--from` uses. Each is a directory, `docker-image://NAME`,
   * `oci-layout://PATH`, or a git or other URL. Default: none.
   */
  contexts?: Readonly<Record<string, string>> | undefined;
  /** Secrets for `RUN --mount=type=secret`, by ID. Default: none. */
  secrets?: Readonly<Record<string, BuildSecret>> | undefined;
  /**
   * Agents for `RUN --mount=type=ssh`, by ID. Each is an agent's socket or a list of private keys, and an empty list
   * means `SSH_AUTH_SOCK`. Default: none.
   */
  ssh?: Readonly<Record<string, readonly string[]>> | undefined;
  /** Entries for the /etc/hosts that RUN sees: one or more addresses for each name. Default: none. */
  hosts?: Readonly<Record<string, string | readonly string[]>> | undefined;
  /** Where to write the result, besides the repository. Default: nowhere. */
  outputs?: readonly BuildOutput[] | undefined;
  /** Push the built image to each of its names. Default: false. */
  push?: boolean | undefined;
  /** With `push`, sign with this GPG key, as `push` does. Default: no GPG signature. */
  signBy?: string | undefined;
  /** With `push`, sign with the Sigstore private key at this path, as `push` does. Default: no Sigstore signature. */
  signBySigstorePrivateKey?: string | undefined;
  /** The passphrase of either key. Default: none. */
  signPassphrase?: string | undefined;
  /** The name that the signatures claim, with a tag or a digest. Default: each name that is pushed to. */
  signIdentity?: string | undefined;
  /** How to push. Default: as `push` does. */
  pushOptions?: BuildPushOptions | undefined;
  /** How many steps may run at once. Default: two for each core, and at least 8. */
  concurrency?: number | undefined;
  /** When to pull a base image. Default: `missing`. */
  pull?: 'missing' | 'always' | 'never' | undefined;
  /** The network that RUN uses. Default: `host`. */
  network?: 'host' | 'none' | undefined;
  /** Linux capabilities to add to RUN's default set, or to drop from it. */
  capabilities?: Capabilities | undefined;
  /** The most bytes of memory and swap that each RUN may use. Default: no limit. */
  memory?: number | undefined;
  /** The size of each RUN's /dev/shm, in bytes. Default: 64 MiB. */
  shmSize?: number | undefined;
  /** The OCI runtime's name or path. Default: runc, or else crun. */
  runtime?: string | undefined;
  /**
   * The time of the image and of every file that the build adds, in seconds since 1970. Default: `SOURCE_DATE_EPOCH`
   * from `args`, the environment or an ARG before the first FROM, or else the real times.
   */
  timestamp?: number | undefined;
  /** Keep an image of each stage that was built. Default: false. */
  saveStages?: boolean | undefined;
  /** Label the stages' images and the result with `io.buildah.stage.*`. It needs `saveStages`. Default: false. */
  stageLabels?: boolean | undefined;
  /** Called with each instruction as it begins. */
  onStep?: ((step: BuildStep) => void) | undefined;
  /**
   * Called with what RUN prints, with secrets masked. Stages run side by side, so `step` says which one printed. If it
   * returns a promise, the step's further output waits for that promise.
   */
  onOutput?: ((chunk: Buffer, stream: 'stdout' | 'stderr', step: BuildStep) => void) | undefined;
  /** Called with each warning, such as an argument that no ARG uses, or a flag that has no effect. */
  onWarning?: ((message: string) => void) | undefined;
}

/** A stage that was built. */
export interface BuiltStage {
  /** The stage's position in the Containerfile, from 0. */
  index: number;
  /** The stage's name, or its index if it has no name. */
  name: string;
  /** The ID of the stage's image. Undefined if the image was not kept. */
  imageId: string | undefined;
}

/** What one `COPY --from` wrote. */
export interface CopiedFiles {
  /** The stage that has the instruction. */
  stage: string;
  /** The instruction's line in the Containerfile. */
  line: number;
  /** The instruction as it is written. */
  instruction: string;
  /** The stage or the image that the files came from. */
  from: string;
  /** The ID of that source's image. Undefined for a stage that was not kept. */
  imageId: string | undefined;
  /** The paths that were written, absolute and sorted. */
  paths: string[];
}

/** What `build` made. */
export interface BuildResult {
  /**
   * The built image, which has the names. With several platforms it is this machine's image, or else the first.
   * `stages` and `copies` describe this image.
   */
  image: Image;
  /** One image for each platform, in the order of `platforms`. */
  images: Image[];
  /** With `push`, one result for each name. */
  pushed: PushResult[];
  /** A UUID for this build. With `stageLabels`, the kept stages have it as the label `io.buildah.build.id`. */
  buildId: string;
  /** The stages that were built, in the Containerfile's order. The target is last. */
  stages: BuiltStage[];
  /** What each `COPY --from` wrote. */
  copies: CopiedFiles[];
}

/** A problem that `checkBuild` has found. */
export interface BuildProblem {
  /**
   * An error makes the Containerfile invalid. After a warning the build may still fail, because a file or an argument
   * is missing.
   */
  severity: 'error' | 'warning';
  /** The error code that a build would fail with. */
  code: ErrorCode;
  /** The line of the Containerfile. Undefined for a problem of the whole file. */
  line: number | undefined;
  /** A description that includes the file and the line. */
  message: string;
}
