// A context that is no directory of this machine: a git repository, a URL or an archive.
import { join } from 'node:path';
import { applyTar } from '../../archive/extract/extract.js';
import { isArchive } from '../../archive/streams.js';
import { inContext, OvermountError } from '../../common/errors.js';
import { type Chunks, Input } from '../../common/source.js';
import { usableIds } from '../../drivers/index.js';
import { NS_PER_SECOND } from '../../sys/files/file-metadata.js';
import { hasCapability } from '../../sys/process/process.js';
import { decompress } from '../../tar/compression/decompress.js';
import type { Entry } from '../../tar/entry.js';
import { isGit, isUrl, parseGitAddress } from '../language/git-address.js';
import type { BuildResources } from '../resources.js';
import { GitSource } from './git.js';
import { HttpSource } from './http.js';
import { directoryTree, type RemoteSource, type SourceTree, withHostSettings } from './source-tree.js';

/** The name of the only file in a context whose URL gives no archive. */
export const UNNAMED_DOWNLOAD = 'context';

interface Unpacked {
  tree: SourceTree;
  /** The time of its newest regular file, in seconds since 1970. */
  newest: number | undefined;
}

/** As in BuildKit, the files keep the archive's owners. An owner that this process cannot give becomes root. */
export async function unpackContext(resources: BuildResources, archive: Chunks, label: string): Promise<Unpacked> {
  const [{ task }, directory] = [resources, await resources.scratchDirectory()];
  const [preserve, usable] = [hasCapability('CHOWN'), { uid: usableIds('uid'), gid: usableIds('gid') }];
  let newest: number | undefined;
  const edit = (entry: Entry): void => {
    if (entry.type === 'file') newest = Math.max(newest ?? 0, Number(entry.mtimeNs / NS_PER_SECOND));
    for (const kind of preserve ? (['uid', 'gid'] as const) : []) {
      const id = entry[kind];
      if (!usable[kind].some(({ containerId, size }) => id >= containerId && id < containerId + size)) entry[kind] = 0;
    }
  };
  try {
    const { chunks: tar } = await decompress(archive, { limits: task.limits });
    const manner = { layer: false, create: false, restrictions: { devices: false, edit } };
    await applyTar(tar, directory, { ...task, preserve, ignoreXattrErrors: true }, manner);
  } catch (error) {
    throw inContext(error, label);
  }
  return { tree: withHostSettings(directoryTree(directory, label), () => ({ keepsOwners: preserve })), newest };
}

/** An archive is unpacked, and any other download is the context's only file. */
function urlContext(resources: BuildResources, url: string, label: string): Omit<RemoteSource, 'version'> {
  const source = new HttpSource(resources, url, undefined, UNNAMED_DOWNLOAD);
  async function unpack(): Promise<Unpacked> {
    const path = join((await source.download()).directory, source.name);
    if (!(await isArchive(path, { limits: resources.task.limits, signal: resources.task.signal })))
      return { tree: await source.fetch(), newest: undefined };
    await using input = new Input(path, resources.task.signal);
    return await unpackContext(resources, input, label);
  }
  let unpacking: Promise<Unpacked> | undefined;
  const unpacked = (): Promise<Unpacked> => (unpacking ??= unpack());
  return {
    fetch: async () => (await unpacked()).tree,
    modified: async () => (await source.modified()) ?? (await unpacked()).newest,
  };
}

/** Returns undefined if `address` is neither a git repository's nor a URL. */
export function remoteContext(resources: BuildResources, address: string, label: string) {
  if (isGit(address)) return new GitSource(resources, parseGitAddress(address));
  if (!isUrl(address)) return undefined;
  if (!URL.canParse(address)) throw new OvermountError('INVALID_NAME', `the URL of ${label} is malformed`);
  return urlContext(resources, address, label);
}
