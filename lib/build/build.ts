// One call of `build`, from reading the Containerfile to pushing the result.
import { quote } from '../common/text.js';
import { formatPlatform, hostPlatform, type Platform, platformDistance } from '../oci/platform.js';
import type { Repository } from '../store/objects/repository.js';
import { namesFrom } from '../store/records/names.js';
import { Builder, type PlatformResult } from './builder.js';
import { exportCache } from './cache/shared-cache.js';
import { StepLookup } from './cache/step-lookup.js';
import { readContext } from './context.js';
import { type BuiltImage, pushAll, writeOutput } from './export.js';
import { parseContainerfile } from './language/containerfile.js';
import { normalized, StageGraph } from './language/stage-graph.js';
import { validateContainerfile } from './lint.js';
import type { BuildOptions, BuildResult } from './options.js';
import { Secrets } from './run/secrets.js';
import { BuildState } from './state.js';

/** Each once. With none asked for, the one is undefined. */
function platformsOf({ platform, platforms = [] }: BuildOptions): (Platform | undefined)[] {
  const asked = (platform === undefined ? platforms : [platform]).map(normalized);
  return asked.length === 0 ? [undefined] : [...new Map(asked.map((each) => [formatPlatform(each), each])).values()];
}

export async function runBuild(repo: Repository, options: BuildOptions): Promise<BuildResult> {
  const names = namesFrom('image', options.name);
  const { text, origin, exclude } = await readContext(options);
  const file = parseContainerfile(text, origin);
  validateContainerfile(file);
  const graphs = platformsOf(options).map((platform) => new StageGraph(file, options, platform));
  const main = graphs.find(({ platform }) => platform && platformDistance(hostPlatform(), platform) === 0) ?? graphs[0];
  await using state = new BuildState(repo, options, exclude, await Secrets.read(options.secrets));
  const steps = new StepLookup(state);
  const built: (BuiltImage & PlatformResult)[] = [];
  // The named one last, so that a failure leaves the name where it was, and a pulled base ends as this machine's.
  for (const graph of graphs.toSorted((a, b) => Number(a === main) - Number(b === main))) {
    await using builder = new Builder(state, steps, graph);
    built[graphs.indexOf(graph)] = { ...(await builder.run(graph === main ? names : [])), platform: graph.platform };
  }
  const unused = main?.args.unused.filter((name) => graphs.every(({ args }) => args.unused.includes(name))) ?? [];
  if (unused.length > 0) state.warn(`no ARG of the stages that were built uses ${unused.map(quote).join(', ')}`);
  const images = built.map(({ image }) => image);
  for (const output of options.outputs ?? []) await writeOutput(state, built, names, output);
  const pushed = options.push ? await pushAll(state, images, names) : [];
  for (const location of options.cacheTo ?? []) await exportCache(state, steps.used, location);
  const { image, stages, copies } = built[graphs.indexOf(main as StageGraph)] as PlatformResult;
  return { image, images, pushed, buildId: state.id, stages, copies };
}
