// Begins, takes up, awaits and ends the jobs of lazy pulls.
import { readdir, rmdir } from 'node:fs/promises';
import { join } from 'node:path';
import { ifExists, inContext } from '../../common/errors.js';
import type { TaskOptions } from '../../common/progress.js';
import { quote } from '../../common/text.js';
import { removeTree } from '../../sys/io/batch.js';
import { FORMAT_VERSION, LAZY_VERSION, setVersion } from '../format.js';
import { currentNames } from '../records/names.js';
import { isDamage, unlessDamaged } from '../records/record-file.js';
import { findRecord } from '../records/records.js';
import { referrersOf } from '../records/refs.js';
import { isId } from '../records/schema.js';
import type { Store } from '../store.js';
import {
  damagedPull,
  formatStatus,
  JOB_FILE,
  JOBS,
  type Job,
  jobFolder,
  LOST_JOB,
  readJob,
  readStatus,
  STATUS_FILE,
} from './job-files.js';
import { ask } from './server-link.js';

/** With the lock held, just before its layers are published. From here on, release 0.1 refuses the repository. */
export async function beginJob(store: Store, key: string, job: Job): Promise<void> {
  const folder = jobFolder(store.root, key);
  // The folder comes before the version and goes after it, so that whoever finds it can undo the rest.
  await store.makeDirectory(folder, 0o700);
  await setVersion(store, LAZY_VERSION);
  const total = job.layers.reduce((sum, { bytes }) => sum + bytes, 0);
  await Promise.all([
    store.createFile(join(folder, JOB_FILE), JSON.stringify(job)),
    store.createFile(join(folder, STATUS_FILE), formatStatus({ bytes: 0, total })),
  ]);
  await store.sync(folder);
}

/** Whether a layer is still this job's. One whose record is damaged is not. */
export async function isProvisional(store: Store, id: string, key: string): Promise<boolean> {
  return (await unlessDamaged(findRecord(store, 'layer', id)))?.provisional === key;
}

async function isLive(store: Store, key: string): Promise<boolean> {
  for (const { id } of (await unlessDamaged(readJob(jobFolder(store.root, key))))?.layers ?? [])
    if (await isProvisional(store, id, key)) return true;
  return false;
}

/** Removes the jobs that have no layer left, and gives the others. With the last goes the need for a newer format. */
export function sweepJobs(store: Store, signal?: AbortSignal): Promise<string[]> {
  return store.locked(async () => {
    const [folder, live] = [store.path(JOBS), [] as string[]];
    for (const key of (await ifExists(readdir(folder))) ?? []) {
      if (isId(key) && (await isLive(store, key))) live.push(key);
      else await removeTree(join(folder, key));
    }
    if (live.length > 0) return live;
    await setVersion(store, FORMAT_VERSION);
    await ifExists(rmdir(folder));
    return live;
  }, signal);
}

/** Gives each job a server again, if it has lost it. A failure is no reason to refuse the rest of the repository. */
export async function resumeJobs(store: Store, onWarning: ((message: string) => void) | undefined): Promise<void> {
  const warn = (error: Error): void => {
    if (!isDamage(error)) onWarning?.(`a lazy pull cannot be taken up: ${(error as Error).message}`);
  };
  const keys = (await sweepJobs(store).catch(warn)) ?? [];
  await Promise.all(keys.map((key) => ask(store, key, { op: 'ping' }).catch(warn)));
}

/** Why a provisional layer will never be verified, if it will not. Hold the lock. */
export async function faultOfJob(store: Store, key: string): Promise<string | undefined> {
  const folder = jobFolder(store.root, key);
  const status = (await unlessDamaged(readJob(folder))) && (await readStatus(folder));
  return status ? status.damaged && status.problem : LOST_JOB;
}

/** What a user can remove to end a job: its image, by a name if it has one, or else its top layer. */
export async function subjectOf(store: Store, key: string, layer: string): Promise<string> {
  const id = (await readJob(jobFolder(store.root, key)))?.layers.at(-1)?.id ?? layer;
  const image = (await referrersOf(store, { kind: 'layer', id })).find(({ kind }) => kind === 'image');
  const [name] = image ? await currentNames(store, image) : [];
  return name ? quote(name) : image ? `image ${image.id}` : `layer ${id}`;
}

/** Waits until a layer is no longer this job's, or with `ping` only until the job has a server. */
export async function awaitJob(
  store: Store,
  id: string,
  key: string,
  op: 'wait' | 'ping',
  task: TaskOptions,
): Promise<void> {
  try {
    const reply = await ask(store, key, { op, layer: id }, task);
    if ((!reply || op === 'wait') && (await isProvisional(store, id, key))) throw damagedPull(LOST_JOB);
  } catch (error) {
    // The caller may be about another image, which only shares a layer with the one at fault.
    const subject = op === 'wait' && (await subjectOf(store, key, id).catch(() => undefined));
    throw subject ? inContext(error, `waiting for the lazy pull of ${subject}`) : error;
  }
}
