// Sources that have to be put on the disk before they can be read: heredocs, URLs and git repositories.
import { chmod, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import type { Digest } from '../../common/digest.js';
import type { Job } from '../job.js';
import { download } from './add-url.js';
import { directoryTree, type SourceTree } from './source-tree.js';

/** A directory that has one file. */
export interface LoneFile {
  tree: SourceTree;
  name: string;
}

async function loneFile(job: Job, name: string, write: (path: string) => Promise<unknown>): Promise<LoneFile> {
  const directory = await job.scratchPath();
  await mkdir(directory);
  await write(join(directory, name));
  return { tree: directoryTree(directory, 'the download'), name };
}

export function inlineFile(job: Job, name: string, content: string): Promise<LoneFile> {
  return loneFile(job, name, (path) => writeFile(path, content).then(() => chmod(path, 0o644)));
}

export function downloadedFile(job: Job, url: URL, checksum: Digest | undefined, given?: string): Promise<LoneFile> {
  // Decoded first, so that an escaped slash is no part of the name.
  const last = percentDecode(url.pathname).split(/[/\0]/).findLast(Boolean) ?? '';
  const name = given ?? (/^\.{0,2}$/.test(last) ? '__unnamed__' : last);
  const task = { ...job.task, onProgress: job.options.onProgress };
  return loneFile(job, name, (path) => download(url, path, checksum, job.http, task));
}
