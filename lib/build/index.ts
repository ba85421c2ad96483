import { operation } from '../common/errors.js';
import type { Repository } from '../store/objects/repository.js';
import { type BuildOptions, type BuildResult, checkOptions } from './options.js';

export type { BuildOptions, BuildResult, BuildStep, BuiltStage, CopiedFiles } from './options.js';

/**
 * Builds an image from a Containerfile. The whole file is checked before anything is built, and stages that the target
 * does not need are skipped. A failure names its line and step, and leaves no container or mount.
 */
export function build(repo: Repository, options: BuildOptions): Promise<BuildResult> {
  return operation('build', async () => {
    checkOptions(options);
    // Late, so that programs that build nothing do not load the parser.
    const { runBuild } = await import('./builder.js');
    return runBuild(repo, options);
  });
}
