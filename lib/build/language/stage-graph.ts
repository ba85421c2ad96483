// Which stage, image or context each name in a Containerfile stands for. Nothing is built or pulled here.
import { OvermountError } from '../../common/errors.js';
import { hostPlatform, normalizePlatform, type Platform } from '../../common/platform.js';
import { quote } from '../../common/text.js';
import { formatReference, tryParseReference } from '../../oci/reference.js';
import { Arguments } from './arguments.js';
import type { Containerfile, StagePlan } from './containerfile.js';
import { during, flagOf, flagsOf, wordsOf } from './instruction.js';
import { expand, invalid, isKnown } from './words.js';

export type Named =
  | { kind: 'stage'; name: string; plan: StagePlan }
  | { kind: 'context'; name: string; value: string }
  | { kind: 'image'; name: string };

interface GraphOptions {
  target?: string | undefined;
  args?: Readonly<Record<string, string>> | undefined;
  contexts?: Readonly<Record<string, string>> | undefined;
}

/** `alpine` and `docker.io/library/alpine:latest` are one name. */
function fullName(name: string): string {
  const reference = tryParseReference(name.toLowerCase());
  return reference ? formatReference(reference) : name;
}

export class StageGraph {
  readonly target: StagePlan;
  readonly args: Arguments;
  readonly #contexts: Map<string, string>;

  /** `platform` is undefined unless one was asked for. */
  constructor(
    readonly file: Containerfile,
    { target, args = {}, contexts = {} }: GraphOptions,
    readonly platform: Platform | undefined,
  ) {
    const found = target === undefined ? file.stages.at(-1) : this.#planNamed(target);
    const names = file.stages.map(({ name }) => name).join(', ');
    if (!found) throw new OvermountError('NOT_FOUND', `there is no stage ${quote(target as string)}, only ${names}`);
    this.target = found;
    this.args = new Arguments(args, platform ?? hostPlatform(), /^\d/.test(found.name) ? 'default' : found.name);
    this.#contexts = new Map(Object.entries(contexts).map(([name, value]) => [fullName(name), value]));
  }

  /** Call it once, before asking what a FROM names. */
  async declareGlobalArguments(): Promise<void> {
    for (const instruction of this.file.args)
      await during(instruction, async () => this.args.declareGlobal(instruction));
  }

  /** A name that only this stage or a later one has is an image's, as in `FROM node AS node`. */
  baseOf({ from, index }: StagePlan): Named {
    const name = expand(wordsOf(from)[0] as string, from.escape, this.args);
    if (name === '') throw invalid('its image is empty; an ARG that it uses must come before the first FROM');
    return this.#named(name, index);
  }

  platformOf({ from }: StagePlan): Platform | undefined {
    const asked = expand(flagOf(from, 'platform') ?? '', from.escape, this.args);
    if (asked === '' || !isKnown(asked)) return this.platform;
    if (!/^[\w.-]+(\/[\w.-]+){0,2}$/.test(asked))
      throw invalid(`--platform takes OS/ARCH[/VARIANT], but got ${quote(asked)}`);
    // An OS or an architecture will do alone.
    return normalizePlatform(asked.includes('/') || /^(linux|windows)$/.test(asked) ? asked : `linux/${asked}`);
  }

  /** What `--from` names in a stage. */
  sourceOf({ index }: StagePlan, name: string): Named {
    const named = this.#named(name, index);
    if (named.kind !== 'image' || !(name === '' || this.#planNamed(name) || /^\d{1,11}$/.test(name))) return named;
    throw invalid(`--from must name an earlier stage or an image, and ${quote(name)} is neither`);
  }

  /** The stages that the target is seen to need. One that only a variable or an ONBUILD names is built when it is met. */
  needed(): StagePlan[] {
    const needed = new Set([this.target]);
    for (const plan of needed) {
      const inMounts = (text: string): string[] => text.match(/(?<=(^|,)from=)[^,]+/gi) ?? [];
      const names = plan.steps.flatMap((step) => [
        ...flagsOf(step, 'from'),
        ...flagsOf(step, 'mount').flatMap(inMounts),
      ]);
      for (const named of [this.#baseIfValid(plan), ...names.map((name) => this.#named(name, plan.index))])
        if (named?.kind === 'stage') needed.add(named.plan);
    }
    return this.file.stages.filter((plan) => needed.has(plan));
  }

  /** The stages that others are built on. */
  bases(): Set<StagePlan> {
    const all = this.file.stages.map((plan) => this.#baseIfValid(plan));
    return new Set(all.flatMap((named) => (named?.kind === 'stage' ? [named.plan] : [])));
  }

  /** A faulty FROM is reported by its own stage, if that is built. */
  #baseIfValid(plan: StagePlan): Named | undefined {
    try {
      return this.baseOf(plan);
    } catch {
      return undefined;
    }
  }

  /** A context wins over a stage, and a stage over an image. */
  #named(name: string, before: number): Named {
    const plan = this.#planNamed(name, before);
    const value =
      this.#contexts.size === 0 || name === 'scratch' ? undefined : this.#contexts.get(fullName(plan?.name ?? name));
    if (value !== undefined) return { kind: 'context', name, value };
    return plan ? { kind: 'stage', name, plan } : { kind: 'image', name };
  }

  /** Of stages with one name, the last. */
  #planNamed(name: string, before = Infinity): StagePlan | undefined {
    const lower = name.toLowerCase();
    return this.file.stages.findLast(
      (plan) => plan.index < before && (plan.name === lower || `${plan.index}` === name),
    );
  }
}
