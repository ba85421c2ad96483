// Goes through a Containerfile without building or pulling, to find what is wrong with it.

import { tmpdir } from 'node:os';
import { normalizeError, OvermountError, throwIfAborted } from '../common/errors.js';
import { resolveLimits } from '../common/limits.js';
import { hostPlatform } from '../common/platform.js';
import { quote } from '../common/text.js';
import { parseReference } from '../oci/reference.js';
import { makeTemporaryDirectory } from '../store/internal.js';
import { openMainContext } from './context.js';
import { Arguments } from './language/arguments.js';
import { type Containerfile, parseContainerfile, type StagePlan, triggerOf } from './language/containerfile.js';
import { readCopyRequest } from './language/copy-request.js';
import { isGit, isUrl } from './language/git-address.js';
import { atStep, flagOf, type Instruction } from './language/instruction.js';
import { readRunRequest } from './language/run-request.js';
import { type Named, StageGraph } from './language/stage-graph.js';
import { StageSettings } from './language/stage-settings.js';
import { invalid, isKnown, UNKNOWN } from './language/words.js';
import type { BuildProblem } from './options.js';
import { BuildResources } from './resources.js';
import type { BuildSettings } from './settings.js';
import { findSource } from './sources/parts.js';
import type { OpenTree } from './sources/source-tree.js';

/** For a stage whose base is not read. Its working directory, and any variable that it has not set, are unknown. */
class UnknownBaseSettings extends StageSettings {
  override lookup(name: string): string {
    return super.lookup(name) ?? UNKNOWN;
  }
}

/** Treats every variable as unknown. */
class UnknownVariablesSettings extends StageSettings {
  override lookup(): string {
    return UNKNOWN;
  }
}

const UNKNOWN_IMAGE = { config: { WorkingDir: `/${UNKNOWN}` } };

/** Checks an instruction's values, and returns the stages or images and the context's paths that it reads. */
function validateInstruction(
  settings: StageSettings,
  instruction: Instruction,
): { names: string[]; paths: string[]; refusal?: string | undefined } {
  const { keyword } = instruction;
  if (keyword === 'RUN') {
    const { mounts, refusal } = readRunRequest(settings, instruction);
    const paths = mounts.flatMap(({ type, from, source }) => (type === 'bind' && !from ? [source] : []));
    return { names: mounts.flatMap(({ from }) => from ?? []), paths, refusal };
  }
  if (keyword === 'COPY' || keyword === 'ADD') {
    const paths = readCopyRequest(settings, instruction).sources.flatMap((each) =>
      each.kind === 'path' ? [each.pattern] : [],
    );
    return flagOf(instruction, 'from') ? { names: [settings.from(instruction)], paths: [] } : { names: [], paths };
  }
  if (keyword === 'ONBUILD')
    validateInstruction(
      new UnknownVariablesSettings(UNKNOWN_IMAGE, new Arguments({}, hostPlatform(), '')),
      triggerOf(instruction),
    );
  settings.apply(instruction);
  return { names: [], paths: [] };
}

/** Before a build, throws at the first value in any stage that is wrong whatever the variables are. */
export function validateContainerfile({ stages }: Containerfile): void {
  const args = new Arguments({}, hostPlatform(), '');
  for (const step of stages.flatMap(({ steps }) => steps)) {
    try {
      validateInstruction(new UnknownVariablesSettings(UNKNOWN_IMAGE, args), step);
    } catch (error) {
      throw atStep(error, step);
    }
  }
}

class Linter {
  readonly problems: BuildProblem[] = [];
  readonly #stages = new Map<StagePlan, StageSettings>();

  /** Records a problem. An error that is no `OvermountError` is a bug, and is thrown. */
  readonly note = (error: unknown, severity: BuildProblem['severity'] = 'error'): void => {
    const failure = normalizeError(error);
    if (!(failure instanceof OvermountError)) throw failure;
    this.problems.push({ severity, code: failure.code, line: failure.line, message: failure.message });
  };

  async run(graph: StageGraph, context: OpenTree): Promise<void> {
    const { file, args } = graph;
    for (const instruction of file.args) this.#attempt(args, instruction, () => args.declareGlobal(instruction));
    for (const plan of file.stages) {
      if (file.stages.some(({ name, index }) => name === plan.name && index < plan.index))
        this.note(atStep(invalid(`an earlier stage has the name ${quote(plan.name)} too`), plan.from), 'warning');
      const settings = this.#begin(graph, plan);
      for (const step of plan.steps) {
        const {
          names = [],
          paths = [],
          refusal,
        } = this.#attempt(args, step, () => validateInstruction(settings, step)) ?? {};
        for (const name of names.filter(isKnown))
          this.#attempt(args, step, () => checkName(graph.sourceOf(plan, name)));
        if (refusal) this.note(atStep(new OvermountError('UNSUPPORTED', refusal), step), 'warning');
        for (const path of paths.filter(isKnown))
          await findSource(context, path).catch((error) => this.note(atStep(error, step), 'warning'));
      }
    }
  }

  #begin(graph: StageGraph, plan: StagePlan): StageSettings {
    const { args } = graph;
    this.#attempt(args, plan.from, () => graph.platformOf(plan));
    const named = this.#attempt(args, plan.from, () => checkName(graph.baseOf(plan)));
    const parent = named?.kind === 'stage' ? this.#stages.get(named.plan) : undefined;
    // A parent's ONBUILD instructions are not followed, and may set anything.
    const isPlain = parent
      ? !(parent instanceof UnknownBaseSettings) && parent.takeTriggers().length === 0
      : named?.name === 'scratch';
    const document = parent?.document ?? (isPlain ? {} : UNKNOWN_IMAGE);
    const settings = new (isPlain ? StageSettings : UnknownBaseSettings)(document, args, parent?.args);
    this.#stages.set(plan, settings);
    return settings;
  }

  /** Records a failure of `body`: as a warning if a build argument is missing. An exceeded limit ends the check. */
  #attempt<T>(args: Arguments, instruction: Instruction, body: () => T): T | undefined {
    try {
      return body();
    } catch (error) {
      if ((error as OvermountError).code === 'LIMIT_EXCEEDED') throw atStep(error, instruction);
      const wanted = args.wantedBy(instruction.source);
      this.note(atStep(error, instruction), wanted === undefined ? 'error' : 'warning');
      if (wanted !== undefined)
        (this.problems.at(-1) as BuildProblem).message += `; ${wanted} has no value, so give it with --build-arg`;
      return undefined;
    }
  }
}

function checkName(named: Named): Named {
  if (named.kind === 'image' && isKnown(named.name) && !/^(sha256:)?[0-9a-f]{64}$/.test(named.name))
    parseReference(named.name);
  return named;
}

export async function lint(options: BuildSettings): Promise<BuildProblem[]> {
  const linter = new Linter();
  try {
    // Secrets are read only to fetch a context. Otherwise a check must pass where they are not at hand.
    const secrets = isGit(options.context) || isUrl(options.context) ? options.secrets : undefined;
    await using resources = await BuildResources.open({ ...options, secrets }, resolveLimits(options.limits), () =>
      makeTemporaryDirectory(tmpdir()),
    );
    const { text, origin, tree } = await openMainContext(resources, options);
    const file = parseContainerfile(text, origin, linter.note);
    using context = await tree.open();
    const graphFor = (target: string | undefined): StageGraph =>
      new StageGraph(file, { ...options, target }, options.platforms[0]);
    const hasTarget = file.stages.some(({ name, index }) =>
      [name, `${index}`].includes(options.target?.toLowerCase() ?? name),
    );
    if (file.stages.length > 0) await linter.run(graphFor(hasTarget ? options.target : undefined), context);
    // Last, since this throws for a target that is not there.
    if (file.stages.length > 0) graphFor(options.target);
  } catch (error) {
    throwIfAborted(options.signal);
    linter.note(error);
  }
  return linter.problems.toSorted((a, b) => (a.line ?? 0) - (b.line ?? 0));
}
