import { stat } from 'node:fs/promises';
import { ifExists, OvermountError, operation, throwIfAborted } from '../../common/errors.js';
import { expectBoolean } from '../../common/expect.js';
import { checkOptions } from '../../common/options/check-options.js';
import type { TaskOptions } from '../../common/progress.js';
import { chainOf } from '../../drivers/index.js';
import type { Repository } from '../objects/repository.js';
import { findStore, storeOf } from '../objects/stored-object.js';
import { unlessDamaged } from '../records/record-file.js';
import { findRecord, hasObject, idsOf, keyName, layersBottomUp, resolveLayer, sameKey } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import { type Key, KINDS, type ObjectKind } from '../records/schema.js';
import type { Store } from '../store.js';
import { describe, removeObjects } from '../transactions/removal.js';
import { contentFaults, type Fault, rebuildRecord, structuralFaults } from './diagnose.js';

/** The options of `check`. */
export interface CheckOptions extends TaskOptions {
  /** Mend what can be mended, and remove what is damaged, so that it can be loaded again. Default: false. */
  repair?: boolean;
  /**
   * With `repair`, also remove damaged work that cannot be loaded again: containers, open layers and commits. Default:
   * false.
   */
  force?: boolean;
  /** Check only the records, and read no layer. Default: false. */
  quick?: boolean;
}

/** Something that is wrong with one object. */
export interface Problem {
  /** The kind of object. */
  kind: ObjectKind;
  /** The object's ID. */
  id: string;
  /** What is wrong. */
  message: string;
  /** What `repair` did about it, or why it did nothing. */
  outcome?: string;
  /** False if the problem is still there. */
  resolved: boolean;
}

/** What `check` found, and what it did. */
export interface CheckResult {
  /** True if no problem is left. */
  ok: boolean;
  /** Every problem that was found, resolved or not. */
  problems: Problem[];
  /** What `repair` removed: the damaged objects, and what was built on them. */
  removed: { kind: ObjectKind; id: string }[];
}

interface Finding extends Fault {
  key: Key;
  generation: string | undefined;
  /** Only reading the object's content shows it. */
  deep: boolean;
}

const STALE = 'nothing to do: it has been removed or put right meanwhile';
const LEFT = 'still there: the repair did not take effect; make sure that the disk has room, and repair again';

/** Distinguishes an object from a later one with the same ID. */
async function generationOf(store: Store, { kind, id }: Key): Promise<string | undefined> {
  const stats = await ifExists(stat(store.directory(kind, id), { bigint: true }));
  return stats && `${stats.ino}:${stats.birthtimeNs}`;
}

/** With the lock held: another process may have put things right since the survey. */
async function stillHolds(store: Store, { key, generation, remedy, message }: Finding): Promise<boolean> {
  if (generation === undefined || generation !== (await generationOf(store, key))) return false;
  return remedy !== 'incomplete' || (await structuralFaults(store, key)).some((fault) => fault.message === message);
}

/** An object and all that is built on it, each after its users. */
async function dependents(store: Store, start: Key): Promise<Key[]> {
  const ordered = new Map<string, Key>();
  const entered = new Set<string>();
  for (const stack = [start]; stack.length > 0; ) {
    const key = stack.at(-1) as Key;
    if (entered.has(keyName(key))) {
      ordered.set(keyName(key), stack.pop() as Key);
      continue;
    }
    entered.add(keyName(key));
    stack.push(...(await referrersOf(store, key)).filter((user) => !entered.has(keyName(user))));
  }
  const all = [...ordered.values()];
  // A container's layer has the container's ID, and is nothing without it.
  for (const { kind, id } of all) {
    const layer = { kind: 'layer', id } as const;
    if (kind !== 'container' || ordered.has(keyName(layer)) || !(await hasObject(store, layer))) continue;
    for (const key of await dependents(store, layer)) if (!ordered.has(keyName(key))) ordered.set(keyName(key), key);
  }
  return [...ordered.values()];
}

/** Whether an object holds, or keeps from gc, work that may exist nowhere else. */
async function isIrreplaceable(store: Store, { kind, id }: Key): Promise<boolean> {
  if (kind === 'container') return true;
  if (kind === 'layer') {
    const record = await unlessDamaged(findRecord(store, kind, id));
    return !record?.tar || record.committed === true;
  }
  const image = await unlessDamaged(findRecord(store, kind, id));
  if (!image) return true;
  const top = image.layer === undefined ? undefined : { kind: 'layer' as const, id: image.layer };
  if (!top || !(await hasObject(store, top))) return false;
  const chain = chainOf(await unlessDamaged(resolveLayer(store, top.id)));
  return chain.length === 0
    ? isIrreplaceable(store, top)
    : !chain[0]?.sealed || chain.some(({ record }) => record.committed);
}

/** Gives what was removed, and what to say about it. */
async function removeFaulty(store: Store, finding: Finding, { force, signal }: CheckOptions): Promise<[Key[], string]> {
  const { key, remedy } = finding;
  let outcome = 'removed';
  const before = new Map<string, string | undefined>();
  const taken = await removeObjects(
    store,
    async (removal) => {
      if (!(await stillHolds(store, finding))) {
        outcome = STALE;
        return;
      }
      const all = await dependents(store, key);
      const irreplaceable: Key[] = [];
      for (const each of all) {
        before.set(keyName(each), await generationOf(store, each));
        const activity = await removal.activity(each);
        if (activity)
          throw new OvermountError('IN_USE', `kept, because of ${await describe(store, each)}: ${activity}`);
        if (!force && (await isIrreplaceable(store, each))) irreplaceable.push(each);
      }
      if (irreplaceable.length === 0) return all.forEach((each) => void removal.take(each));
      const owner = await describe(store, irreplaceable[0] as Key);
      const isOwnWork = irreplaceable.some((each) => sameKey(each, key));
      if (remedy === 'incomplete' || isOwnWork) {
        const advice = remedy === 'incomplete' ? 'load what is missing, or ' : '';
        throw new OvermountError('IN_USE', `kept for the sake of ${owner}; ${advice}repair with force to discard that`);
      }
      // What is built on it stays, and is whole again once the same ID is loaded.
      removal.take(key);
      outcome = `removed; load it again to heal ${owner}`;
    },
    { signal },
  ).catch((error) => {
    if (error.code !== 'IN_USE') throw error;
    outcome = error.message;
    return [];
  });
  // On a full disk, a removal stops where it has got to, and does not fail.
  const removed: Key[] = [];
  for (const each of taken) if ((await generationOf(store, each)) !== before.get(keyName(each))) removed.push(each);
  const isLeft = taken.length > 0 && !removed.some((each) => sameKey(each, key));
  return [removed, isLeft ? LEFT : outcome];
}

async function survey(store: Store, options: CheckOptions, reads: (key: Key) => boolean): Promise<Finding[]> {
  const task = { signal: options.signal, onProgress: options.onProgress };
  const findings: Finding[] = [];
  const parents = await layersBottomUp(store);
  /** Damaged layers, and those above them. */
  const suspect = new Set<string | undefined>();
  for (const kind of KINDS) {
    for (const id of kind === 'layer' ? parents.keys() : await idsOf(store, kind)) {
      throwIfAborted(options.signal);
      const key = { kind, id };
      const isDamaged = (): boolean => faults.some(({ remedy }) => remedy === 'damaged');
      const generation = await generationOf(store, key);
      const faults = await store.locked(() => structuralFaults(store, key), options.signal);
      const structural = faults.length;
      if (reads(key) && !isDamaged())
        faults.push(...(await contentFaults(store, key, !suspect.has(parents.get(id)), task)));
      if (kind === 'layer' && (isDamaged() || suspect.has(parents.get(id)))) suspect.add(id);
      findings.push(...faults.map((fault, at) => ({ ...fault, key, generation, deep: at >= structural })));
    }
  }
  return findings;
}

const toProblem = ({ key, message }: Finding): Problem => ({ ...key, message, resolved: false });

/** Rebuilds lost records first, since the survey can say little about an object without one. */
async function rebuildRecords(store: Store, signal: AbortSignal | undefined): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const kind of KINDS) {
    for (const id of await idsOf(store, kind)) {
      const message = await store.locked(() => rebuildRecord(store, { kind, id }), signal);
      if (message) problems.push({ kind, id, message, outcome: 'mended', resolved: true });
    }
  }
  return problems;
}

async function repair(store: Store, options: CheckOptions): Promise<Omit<CheckResult, 'ok'>> {
  const problems = await rebuildRecords(store, options.signal);
  const findings = await survey(store, options, () => !options.quick);
  const removed: Key[] = [];
  // Mending comes first, because a removal trusts refs/ to say what is built on what.
  const rank = ({ remedy }: Finding): number => (typeof remedy === 'function' ? 0 : remedy === 'damaged' ? 1 : 2);
  for (const finding of findings.toSorted((a, b) => rank(a) - rank(b))) {
    const { remedy } = finding;
    if (typeof remedy === 'function') {
      const fix = async () => ((await stillHolds(store, finding)) && (await remedy()) !== false ? 'mended' : STALE);
      problems.push({ ...toProblem(finding), outcome: await store.locked(fix, options.signal), resolved: true });
      continue;
    }
    const [taken, outcome] = await removeFaulty(store, finding, options);
    removed.push(...taken);
    const resolved = outcome === STALE || taken.some((each) => sameKey(each, finding.key));
    problems.push({ ...toProblem(finding), outcome, resolved });
  }
  return { problems: await confirm(store, options, findings, { problems, removed }), removed };
}

/** Looks again, so that each outcome is what the store now shows. Adds the problems that the removals have caused. */
async function confirm(
  store: Store,
  options: CheckOptions,
  findings: Finding[],
  { problems, removed }: Omit<CheckResult, 'ok'>,
): Promise<Problem[]> {
  if (removed.length === 0 && !problems.some(({ resolved }) => resolved)) return problems;
  const label = (problem: Problem): string => `${keyName(problem)} ${problem.message}`;
  const claimed = new Set(problems.filter(({ resolved }) => resolved).map(label));
  const reread = new Set(
    findings.filter((each) => each.deep && claimed.has(label(toProblem(each)))).map(({ key }) => keyName(key)),
  );
  const left = await survey(store, options, (key) => reread.has(keyName(key)));
  const known = new Set(problems.map(label));
  const remaining = new Set(left.map(toProblem).map(label));
  const gone = new Set(removed.map(keyName));
  const settled = problems.map((problem) => {
    if (remaining.has(label(problem)))
      return problem.resolved ? { ...problem, outcome: LEFT, resolved: false } : problem;
    // It was kept at first, and then went with something beneath it.
    return !problem.resolved && gone.has(keyName(problem))
      ? { ...problem, outcome: 'removed', resolved: true }
      : problem;
  });
  // The layers beneath were not read again, so a new fault in a tree may be theirs.
  const structural = left.filter(({ deep }) => !deep).map(toProblem);
  return [...settled, ...structural.filter((problem) => !known.has(label(problem)))];
}

/** Verifies every record, every link between objects, all data, and every sealed layer against its digest. */
export function check(repo: Repository, options: CheckOptions = {}): Promise<CheckResult> {
  return operation('check', async () => {
    checkOptions('check', options, findStore(repo));
    const store = storeOf(repo);
    const [repairs, , quick] = (['repair', 'force', 'quick'] as const).map((name) =>
      expectBoolean(`options.${name}`, options[name] ?? false),
    );
    const result = repairs
      ? await repair(store, options)
      : { problems: (await survey(store, options, () => !quick)).map(toProblem), removed: [] };
    return { ok: result.problems.every(({ resolved }) => resolved), ...result };
  });
}
