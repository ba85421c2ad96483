// What the caller has put in the place of a stage's or an image's name.

import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { extract } from '../../archive/extract/extract.js';
import { isArchive } from '../../archive/streams.js';
import { digestOf, hexOf } from '../../common/digest.js';
import { ifExists, OvermountError } from '../../common/errors.js';
import { passOn } from '../../common/options/check-options.js';
import { Input } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { parseConfig } from '../../oci/config.js';
import type { Platform } from '../../oci/platform.js';
import { Transaction } from '../../store/transactions/transaction.js';
import { readImages } from '../../transports/load.js';
import { openBundle } from '../../transports/readers/bundle.js';
import type { IncomingImage } from '../../transports/readers/incoming.js';
import { openGate } from '../../transports/signatures/open-gate.js';
import { readIgnoreFile } from '../context.js';
import { isGit, isUrl, parseGitAddress } from '../language/git-address.js';
import type { BaseImage, BuildState } from '../state.js';
import { downloadedFile } from './fetcher.js';
import { GitSource } from './git.js';
import { directoryTree, type SourceTree } from './source-tree.js';

/** Stores the layers of one image of an OCI layout. The image and its names stay out of the repository. */
export async function loadUnnamed(
  state: BuildState,
  path: string,
  platform: Platform | undefined,
  choose: (images: IncomingImage[]) => Promise<IncomingImage | undefined> | IncomingImage | undefined,
): Promise<BaseImage> {
  const { limits, signal } = state.task;
  await using input = new Input(path, signal);
  await using transaction = await Transaction.begin(state.store, state.task);
  await using bundle = await openBundle(input, transaction.scratchPath(), limits, { signal });
  await (await openGate(state.options))?.admitUnsigned(path, bundle);
  const image = await choose(await readImages({ bundle, limits, platform, signal, spent: 0 }));
  if (!image || typeof image.config === 'function')
    throw new OvermountError('NOT_FOUND', `${quote(path)} has no such image, or has several and none is named`, {
      path,
    });
  const top = await transaction.addLayers(image.layers);
  await transaction.commit();
  const document = parseConfig(image.config, `the config in ${quote(path)}`);
  return { top: top && (await state.lease(top.record.id)), document, key: hexOf(digestOf(image.config)) };
}

/** `PATH`, `PATH:TAG` or `PATH@DIGEST`. The digest is a manifest's, or that of an index in the layout. */
async function layoutImage(state: BuildState, address: string, platform: Platform | undefined): Promise<BaseImage> {
  const [, path = '', tag, digest] = /^(.*?)(?::([\w.-]+))?(?:@(sha\d+:[0-9a-f]+))?$/s.exec(address) ?? [];
  const read = async (...names: string[]): Promise<string> =>
    (await ifExists(readFile(join(path, ...names), 'utf8'))) ?? '';
  return loadUnnamed(state, path, platform, async (images) => {
    if (!digest && !tag && images.length === 1) return images[0];
    const entries = parseConfig(Buffer.from(await read('index.json')), 'index.json').manifests as Entry[];
    const wanted = digest ?? entries.find((entry) => tagOf(entry) === (tag ?? 'latest'))?.digest;
    if (!wanted || !/^sha\d+:[0-9a-f]+$/.test(wanted)) return undefined;
    const document = await read('blobs', ...wanted.split(':'));
    return images.find(
      ({ manifest }) => manifest && [wanted, document].some((text) => text.includes(digestOf(manifest))),
    );
  });
}

interface Entry {
  digest: string;
  annotations?: Record<string, unknown>;
}

const tagOf = ({ annotations }: Entry): string | undefined =>
  `${annotations?.['org.opencontainers.image.ref.name']}`.split(':').at(-1);

/** An archive is unpacked. Any other file is the only one, and is called `context`. */
async function urlTree(state: BuildState, url: string, label: string): Promise<SourceTree> {
  if (!URL.canParse(url)) throw new OvermountError('INVALID_NAME', `the URL of ${label} is malformed`);
  const { tree, name } = await downloadedFile(state, new URL(url), undefined, 'context');
  using open = await tree.open();
  const [file, directory] = [join(open.host?.path as string, name), await state.scratchPath()];
  if (!(await isArchive(file, passOn(state.task)))) return tree;
  await extract(file, directory, passOn(state.task));
  return directoryTree(directory, label);
}

/** An image has a config too, and anything else only files. */
export async function openContext(
  state: BuildState,
  name: string,
  value: string,
  platform: Platform | undefined,
): Promise<BaseImage | SourceTree> {
  const label = `the context ${quote(name)}`;
  const [, scheme, rest = ''] = /^(docker-image|container-image|docker|oci-layout):\/\/(.*)$/s.exec(value) ?? [];
  if (scheme) return scheme === 'oci-layout' ? layoutImage(state, rest, platform) : state.image(rest, platform);
  if (isGit(value)) return new GitSource(state, parseGitAddress(value)).checkOut(await state.scratchPath());
  if (isUrl(value)) return urlTree(state, value, label);
  return directoryTree(value, label, await readIgnoreFile(value, label));
}
