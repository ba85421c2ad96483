// SOURCE_DATE_EPOCH, which fixes the time of the image. As in BuildKit, it is a number of seconds, or it names a source
// whose time is taken: `context`, a named context, or a stage.
import { OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import type { MainContext } from './context.js';
import type { Containerfile, StagePlan } from './language/containerfile.js';
import { readCopyRequest } from './language/copy-request.js';
import { during } from './language/instruction.js';
import { StageGraph } from './language/stage-graph.js';
import { StageSettings } from './language/stage-settings.js';
import { invalid } from './language/words.js';
import type { BuildResources } from './resources.js';
import { type BuildSettings, MAX_TIMESTAMP } from './settings.js';
import { remoteContext } from './sources/remote-context.js';
import { remoteOf } from './steps/copy-action.js';

const NAME = 'SOURCE_DATE_EPOCH';

/** The time of what a stage's only ADD fetches. */
function timeOfStage(resources: BuildResources, graph: StageGraph, plan: StagePlan): Promise<number | undefined> {
  return during(plan.from, async () => {
    const settings = new StageSettings({}, graph.args);
    const sources = plan.steps.flatMap((step) => {
      if (step.keyword !== 'ARG') return step.keyword === 'ADD' ? readCopyRequest(settings, step).sources : [undefined];
      settings.apply(step);
      return [];
    });
    const [source] = sources.length === 1 && graph.baseOf(plan).name === 'scratch' ? sources : [];
    if (source?.kind === 'git') return remoteOf(resources, source).modified();
    if (source?.kind === 'url') return remoteContext(resources, source.url, NAME)?.modified();
    throw invalid(`a stage for ${NAME} must be FROM scratch, with only ARGs and one ADD of a URL or a git repository`);
  });
}

/** Returns the settings with `timestamp` filled in. If the variable names a source, its ARGs get that source's time. */
export async function withEpoch(
  resources: BuildResources,
  file: Containerfile,
  context: MainContext,
): Promise<BuildSettings> {
  const { settings } = resources;
  if (settings.timestamp !== undefined) return settings;
  const graph = new StageGraph(file, settings, settings.platforms[0]);
  await graph.declareGlobalArguments();
  const value = (settings.args[NAME] ?? graph.args.lookup(NAME) ?? '').trim();
  if (value === '') return settings;
  if (/^\+?\d+$/.test(value) && Number(value) <= MAX_TIMESTAMP) return { ...settings, timestamp: Number(value) };

  const named = Object.entries(settings.contexts ?? {}).find(([name]) => name === value)?.[1];
  const stage = file.stages.find(({ name }) => name === value.toLowerCase());
  let timestamp: number | undefined;
  if (value === 'context') timestamp = await context.modified?.();
  else if (named) timestamp = await remoteContext(resources, named, `the context ${quote(value)}`)?.modified();
  else if (stage) timestamp = await timeOfStage(resources, graph, stage);
  else {
    const expected = 'whole seconds since 1970, "context", or the name of a context or a stage';
    const problem = `${NAME} must be ${expected}, but is ${quote(value)}`;
    if (settings.args[NAME] !== undefined) throw new OvermountError('UNSUPPORTED', problem);
    // A Containerfile may use an ARG of this name for a purpose of its own.
    settings.onWarning?.(`${problem}, so the image has no fixed time`);
    return settings;
  }
  timestamp &&= Math.min(Math.max(timestamp, 0), MAX_TIMESTAMP);
  return { ...settings, timestamp, args: { ...settings.args, [NAME]: `${timestamp ?? ''}` } };
}
