import { operation } from '../common/errors.js';
import { expectStrings } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import type { ImageConfig } from '../oci/config.js';
import { findStore, type Repository } from '../store/internal.js';
import type { BuildOptions, BuildProblem, BuildResult } from './options.js';
import { resolveBuildSettings } from './settings.js';

export type {
  BuildOptions,
  BuildOutput,
  BuildProblem,
  BuildPushOptions,
  BuildResult,
  BuildSecret,
  BuildStep,
  BuiltStage,
  CacheLocation,
  CopiedFiles,
} from './options.js';

/**
 * Builds an image from a Containerfile. The whole file is checked before anything is built, and stages that the target
 * does not need are skipped. A failure names its line and step, and leaves no container, mount or name.
 */
export function build(repo: Repository, options: BuildOptions): Promise<BuildResult> {
  return operation('build', async () => {
    checkOptions('build', options, findStore(repo));
    const settings = resolveBuildSettings(options);
    // Imported late, so that programs that build nothing do not load the builder.
    const { runBuild } = await import('./build.js');
    return runBuild(repo, settings);
  });
}

/** Finds every problem of a build that can be seen without building or pulling. The problems are in line order. */
export function checkBuild(options: BuildOptions): Promise<BuildProblem[]> {
  return operation('checkBuild', async () => {
    checkOptions('checkBuild', options);
    const settings = resolveBuildSettings(options);
    const { lint } = await import('./lint.js');
    return lint(settings);
  });
}

/**
 * Applies Containerfile instructions, such as `CMD ["sh"]` or `ENV A=b`, to the config `base` (default: an empty one).
 * Gives the fields that they change, to be passed as the `config` of `container.commit` or `importRootfs`. It takes CMD,
 * ENTRYPOINT, ENV, EXPOSE, HEALTHCHECK, LABEL, ONBUILD, SHELL, STOPSIGNAL, USER, VOLUME and WORKDIR.
 */
export function configChanges(instructions: readonly string[], base: ImageConfig = {}): Promise<ImageConfig> {
  return operation('configChanges', async () => {
    const texts = expectStrings('instructions', instructions);
    return (await import('./language/config-changes.js')).changedFields(texts, base);
  });
}
