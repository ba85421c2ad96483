// A lazy pull that is under way is a job. Its folder, lazy/KEY, says what is being fetched and how far that has come.
import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { type Digest, isDigest } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { isObject } from '../../common/json.js';
import type { Limits } from '../../common/limits.js';
import { readRecord } from '../records/record-file.js';
import { isId } from '../records/schema.js';

export const JOBS = 'lazy';
export const JOB_FILE = 'job.json';
export const STATUS_FILE = 'status.json';
export const SOCKET = 'socket';

/** Where the blobs are. Only the copy in memory has the settings that may be secret. */
export interface JobSource {
  registry: string;
  repository: string;
  settings: Record<string, unknown>;
}

export interface JobLayer {
  id: string;
  /** Absent from a layer that was pulled whole, and waits only for those beneath it. */
  blob?: { digest: Digest; size: number } | undefined;
  /** Of the blob, without its index. */
  bytes: number;
  /** The numbers of the spans to fetch first. */
  startup: number[];
}

export interface Job {
  manifest: Digest;
  /** Bottom first. */
  layers: JobLayer[];
  source: JobSource;
  limits: Limits;
  readTimeout: number;
}

export interface JobStatus {
  bytes: number;
  total: number;
  /** The latest failure, until the download goes on. */
  problem?: string | undefined;
  /** `problem` says how a layer differs from what was claimed. This is final. */
  damaged?: true | undefined;
}

/** The status is written in place, in one block, so that a full disk does not stop that. */
const STATUS_BYTES = 4096;

export const jobFolder = (root: string, key: string): string => join(root, JOBS, key);

export function readJob(folder: string): Promise<Job | undefined> {
  const isLayer = (layer: unknown): boolean => isObject(layer) && isId(layer.id) && Array.isArray(layer.startup);
  return readRecord<Job>(
    join(folder, JOB_FILE),
    ({ manifest, layers, source, limits, readTimeout }) =>
      isDigest(manifest) &&
      Array.isArray(layers) &&
      layers.every(isLayer) &&
      isObject(source) &&
      isObject(limits) &&
      Number.isInteger(readTimeout),
  );
}

export function formatStatus(status: JobStatus): Buffer {
  const bytes = Buffer.alloc(STATUS_BYTES, ' ');
  bytes.write(JSON.stringify({ ...status, problem: status.problem?.slice(0, STATUS_BYTES / 8) }));
  return bytes;
}

/** Undefined if the job is gone. A status that cannot be read counts as a fresh one: the server works it out again. */
export async function readStatus(folder: string): Promise<JobStatus | undefined> {
  for (let attempt = 0; attempt < 3; attempt++) {
    const text = await ifExists(readFile(join(folder, STATUS_FILE), 'utf8'));
    if (text === undefined) return undefined;
    try {
      const status: unknown = JSON.parse(text);
      if (isObject(status)) return status as unknown as JobStatus;
    } catch {
      // It is being written.
    }
    await setTimeout(2);
  }
  return { bytes: 0, total: 0 };
}

export const LOST_JOB = 'the record of its lazy pull is gone';

export const damagedPull = (problem: string | undefined): OvermountError =>
  new OvermountError(
    'DAMAGED',
    `a lazily pulled image is damaged: ${problem}; remove the image, or run "overmount check --repair"`,
  );
