// The directories that an overlay stacks, and the view that they give without a mount.
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { type Decode, viewOf } from '../../archive/view/view.js';
import type { Markers } from '../../archive/whiteout.js';
import { openDirectory } from '../../sys/executor.js';
import type { Directory } from '../../sys/files/directory.js';
import { chainOf, type DriverContext, type LayerFiles, type LowerDir, type Viewer } from '../driver.js';
import { type ErofsFiles, openErofs } from '../erofs/mount.js';
import { toContainer } from '../ownership/mapping.js';
import { removeMask, restoreOwner } from '../ownership/mask.js';
import { restrictionsFor } from '../ownership/restrictions.js';
import { erofsFilesOf, removedByOwner } from '../tar-file.js';
import { rootfsOf, Trees } from '../whole-trees.js';

export type LayerDir = LowerDir & { layer: LayerFiles };

const decoderOf = ({ masked, layer, format }: LayerDir): Decode | undefined =>
  masked
    ? removeMask
    : (toContainer(layer.mapping) ?? (format === 'files' && !layer.sealed ? restoreOwner : undefined));

export class LowerDirs {
  readonly markers: Markers;
  readonly #context: DriverContext;
  readonly #indexed: boolean;
  #trees: Trees | undefined;

  /** `indexed` says that the repository's own sealed layers are EROFS indexes. */
  constructor(context: DriverContext, markers: Markers, indexed: boolean) {
    this.markers = markers;
    this.#context = context;
    this.#indexed = indexed;
  }

  get trees(): Trees {
    const { ignoreChownErrors, forceMask } = this.#context.options.overlay ?? {};
    this.#trees ??= new Trees(
      this.#context,
      restrictionsFor(this.#context, { ignoreChownErrors: ignoreChownErrors || forceMask !== undefined }),
    );
    return this.#trees;
  }

  /** Top first. Foreign layers that our overlay would misread are unpacked into one tree. */
  async of(top: LayerFiles | undefined, signal: AbortSignal | undefined): Promise<LayerDir[]> {
    const chain = chainOf(top);
    const own = chain.filter(({ foreign }) => !foreign).map((layer) => this.#own(layer));
    const others = chain.slice(own.length);
    if (!others.every(({ foreign }) => this.#reads(foreign?.lowerDir))) {
      const layer = others[0] as LayerFiles;
      return [...own, { layer, path: await this.trees.of(layer, signal), format: this.markers }];
    }
    const gone = others.find(({ foreign }) => !existsSync(foreign?.lowerDir?.path as string));
    if (gone?.foreign) throw removedByOwner(basename(gone.directory), gone.foreign.store);
    return [...own, ...others.map((layer) => ({ ...(layer.foreign?.lowerDir as LowerDir), layer }))];
  }

  /** The files of a lower directory whose format is `erofs`. */
  filesOf({ path, layer }: LayerDir, signal: AbortSignal | undefined): ErofsFiles {
    const device = async () => this.#context.openTarDevice?.(layer, signal);
    return { ...erofsFilesOf(path), device: layer.provisional === undefined ? undefined : device };
  }

  viewer(signal: AbortSignal | undefined): Viewer {
    const opening = new Map<string, Promise<Directory>>();
    const decoders = new Map<Directory, Decode | undefined>();
    const open = async (lowerDir: LayerDir): Promise<Directory> => {
      const handle =
        lowerDir.format === 'erofs' ? await openErofs(this.filesOf(lowerDir, signal)) : openDirectory(lowerDir.path);
      decoders.set(handle, decoderOf(lowerDir));
      return handle;
    };
    return {
      view: async (top) => {
        const roots: Directory[] = [];
        for (const lowerDir of await this.of(top, signal)) {
          if (!opening.has(lowerDir.path)) opening.set(lowerDir.path, open(lowerDir));
          roots.push(await (opening.get(lowerDir.path) as Promise<Directory>));
        }
        return viewOf(roots as [Directory, ...Directory[]], this.markers, decoders);
      },
      [Symbol.dispose]() {
        for (const handle of decoders.keys()) handle[Symbol.dispose]();
      },
    };
  }

  #own(layer: LayerFiles): LayerDir {
    if (layer.sealed && this.#indexed) return { layer, path: layer.directory, format: 'erofs' };
    const masked = layer.sealed && this.#context.options.overlay?.forceMask !== undefined;
    return { layer, path: rootfsOf(layer.directory), format: this.markers, masked };
  }

  #reads(lowerDir: LowerDir | undefined): boolean {
    if (lowerDir?.format === 'erofs') return this.markers === 'trusted';
    return (
      lowerDir !== undefined && (this.markers === 'files' || (lowerDir.format === this.markers && !lowerDir.masked))
    );
  }
}
