// One call of `build`, from reading the Containerfile to naming the result.
import { throwIfAborted } from '../common/errors.js';
import { hostPlatform, platformDistance } from '../common/platform.js';
import { quote } from '../common/text.js';
import { getImage, namesFrom, type Repository, storeOf } from '../store/internal.js';
import { Builder, type PlatformResult } from './builder.js';
import { exportCache } from './cache/shared-cache.js';
import { StepLookup } from './cache/step-lookup.js';
import { openMainContext } from './context.js';
import { withEpoch } from './epoch.js';
import { preparePush, writeOutput } from './export.js';
import { parseContainerfile } from './language/containerfile.js';
import { StageGraph } from './language/stage-graph.js';
import { validateContainerfile } from './lint.js';
import type { BuildResult } from './options.js';
import { BuildResources } from './resources.js';
import type { BuildSettings } from './settings.js';
import { BuildState } from './state.js';

async function buildPlatforms(state: BuildState, steps: StepLookup, graphs: StageGraph[]): Promise<PlatformResult[]> {
  const built: PlatformResult[] = [];
  for (const graph of graphs) {
    await using builder = new Builder(state, steps, graph);
    built.push(await builder.run());
  }
  const unused = graphs[0]?.args.unused.filter((name) => graphs.every(({ args }) => args.unused.includes(name))) ?? [];
  if (unused.length > 0) state.warn(`no ARG of the stages that were built uses ${unused.map(quote).join(', ')}`);
  return built;
}

/** The names are given last, here and in a registry, so that a build that fails leaves each of them where it was. */
export async function runBuild(repo: Repository, given: BuildSettings): Promise<BuildResult> {
  const [store, names] = [storeOf(repo), namesFrom('image', given.name)];
  await using resources = await BuildResources.open(given, store.task(given).limits, (signal) => store.stage(signal));
  const context = await openMainContext(resources, given);
  const file = parseContainerfile(context.text, context.origin);
  validateContainerfile(file);
  const settings = await withEpoch(resources, file, context);
  const graphs = settings.platforms.map((platform) => new StageGraph(file, settings, platform));
  await using state = new BuildState(repo, settings, resources, context.tree);
  const push = await preparePush(state, names);
  const steps = new StepLookup(state);
  const built = await buildPlatforms(state, steps, graphs);

  for (const output of settings.outputs) await writeOutput(state, built, names, output);
  for (const location of settings.cacheTo) await exportCache(state, steps.used, location);
  const pushed = (await push?.(built)) ?? [];

  const isForHost = ({ platform }: PlatformResult) => platform && platformDistance(hostPlatform(), platform) === 0;
  const main = built.find(isForHost) ?? (built[0] as PlatformResult);
  const others = built.filter((each) => each !== main);
  const unnamed = await state.publishTemporarily(others);
  throwIfAborted(state.task.signal);
  const image = await getImage(store, await state.publish(main, names));
  for (const { id } of unnamed) state.temporaryImages.delete(id);
  const images = unnamed.toSpliced(built.indexOf(main), 0, image);
  return { image, images, pushed, buildId: state.id, stages: main.stages, copies: main.copies };
}
