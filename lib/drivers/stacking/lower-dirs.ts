// The directories that an overlay stacks, and the view that they give without a mount.
import { existsSync } from 'node:fs';
import { basename } from 'node:path';
import { type Decode, viewOf } from '../../archive/view/view.js';
import type { Markers } from '../../archive/whiteout.js';
import { Handle } from '../../sys/files/handle.js';
import { type Branch, chainOf, type Host, type LayerFiles, type Viewer } from '../driver.js';
import { openErofs } from '../erofs/erofs-mount.js';
import { erofsFilesOf, removedByOwner } from '../layer/tar-file.js';
import { rootfsOf, Trees } from '../layer/whole-trees.js';
import { toContainer } from '../ownership/mapping.js';
import { restoreOwner, undisguise } from '../ownership/mask.js';
import { fitFor } from '../ownership/restrictions.js';

export type LayerBranch = Branch & { layer: LayerFiles };

const decoderOf = ({ masked, layer, form }: LayerBranch): Decode | undefined =>
  masked ? undisguise : (toContainer(layer.mapping) ?? (form === 'files' && !layer.sealed ? restoreOwner : undefined));

export class Branches {
  readonly markers: Markers;
  readonly #host: Host;
  readonly #indexed: boolean;
  #trees: Trees | undefined;

  /** `indexed` says that the repository's own sealed layers are EROFS indexes. */
  constructor(host: Host, markers: Markers, indexed: boolean) {
    this.markers = markers;
    this.#host = host;
    this.#indexed = indexed;
  }

  get trees(): Trees {
    const { ignoreChownErrors, forceMask } = this.#host.options.overlay ?? {};
    this.#trees ??= new Trees(
      this.#host,
      fitFor(this.#host, { ignoreChownErrors: ignoreChownErrors || forceMask !== undefined }),
    );
    return this.#trees;
  }

  /** Top first. Foreign layers that our overlay would misread are unpacked into one tree. */
  async of(top: LayerFiles | undefined, signal: AbortSignal | undefined): Promise<LayerBranch[]> {
    const chain = chainOf(top);
    const own = chain.filter(({ foreign }) => !foreign).map((layer) => this.#own(layer));
    const others = chain.slice(own.length);
    if (!others.every(({ foreign }) => this.#reads(foreign?.branch))) {
      const layer = others[0] as LayerFiles;
      return [...own, { layer, path: await this.trees.of(layer, signal), form: this.markers }];
    }
    const gone = others.find(({ foreign }) => !existsSync(foreign?.branch?.path as string));
    if (gone?.foreign) throw removedByOwner(basename(gone.directory), gone.foreign.store);
    return [...own, ...others.map((layer) => ({ ...(layer.foreign?.branch as Branch), layer }))];
  }

  viewer(signal: AbortSignal | undefined): Viewer {
    const opening = new Map<string, Promise<Handle>>();
    const decoders = new Map<Handle, Decode | undefined>();
    const open = async (branch: LayerBranch): Promise<Handle> => {
      const handle =
        branch.form === 'erofs' ? await openErofs(erofsFilesOf(branch.path)) : Handle.directory(branch.path);
      decoders.set(handle, decoderOf(branch));
      return handle;
    };
    return {
      view: async (top) => {
        const roots: Handle[] = [];
        for (const branch of await this.of(top, signal)) {
          if (!opening.has(branch.path)) opening.set(branch.path, open(branch));
          roots.push(await (opening.get(branch.path) as Promise<Handle>));
        }
        return viewOf(roots as [Handle, ...Handle[]], this.markers, decoders);
      },
      [Symbol.dispose]() {
        for (const handle of decoders.keys()) handle[Symbol.dispose]();
      },
    };
  }

  #own(layer: LayerFiles): LayerBranch {
    if (layer.sealed && this.#indexed) return { layer, path: layer.directory, form: 'erofs' };
    const masked = layer.sealed && this.#host.options.overlay?.forceMask !== undefined;
    return { layer, path: rootfsOf(layer.directory), form: this.markers, masked };
  }

  #reads(branch: Branch | undefined): boolean {
    if (branch?.form === 'erofs') return this.markers === 'trusted';
    return branch !== undefined && (this.markers === 'files' || (branch.form === this.markers && !branch.masked));
  }
}
