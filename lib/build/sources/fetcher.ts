// Sources that have to be put on the disk before they can be read: heredocs, URLs and git repositories.
import { chmod, mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { unescape as percentDecode } from 'node:querystring';
import type { Digest } from '../../common/digest.js';
import type { BuildState } from '../state.js';
import { download } from './http.js';
import { directoryTree, type SourceTree } from './source-tree.js';

/** A directory that has one file. */
export interface LoneFile {
  tree: SourceTree;
  name: string;
}

async function loneFile(state: BuildState, name: string, write: (path: string) => Promise<unknown>): Promise<LoneFile> {
  const directory = await state.scratchPath();
  await mkdir(directory);
  await write(join(directory, name));
  return { tree: directoryTree(directory, 'the download'), name };
}

export function inlineFile(state: BuildState, name: string, content: string): Promise<LoneFile> {
  return loneFile(state, name, (path) => writeFile(path, content).then(() => chmod(path, 0o644)));
}

export function downloadedFile(
  state: BuildState,
  url: URL,
  checksum: Digest | undefined,
  given?: string,
): Promise<LoneFile> {
  // Decoded first, so that an escaped slash is no part of the name.
  const last = percentDecode(url.pathname).split(/[/\0]/).findLast(Boolean) ?? '';
  const name = given ?? (/^\.{0,2}$/.test(last) ? '__unnamed__' : last);
  const task = { ...state.task, onProgress: state.options.onProgress };
  return loneFile(state, name, (path) => download(url, path, checksum, state.http, task));
}
