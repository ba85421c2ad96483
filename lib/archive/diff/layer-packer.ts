// Writes differences as a layer. An opaque directory becomes a whiteout for each name, as the OCI spec prefers.
import { OvermountError } from '../../common/errors.js';
import { expectBoolean } from '../../common/expect.js';
import type { Chunks } from '../../common/source.js';
import { quote } from '../../common/text.js';
import { makeEntry } from '../../tar/encode.js';
import type { Entry } from '../../tar/entry.js';
import { entryOf, type Item, packItems } from '../pack/packer.js';
import { isWithin, outermost } from '../path.js';
import { Selection, type SelectOptions, whiteoutOf } from '../select/select.js';
import type { Node } from '../view/view.js';
import { WHITEOUT } from '../whiteout.js';
import { type Change, type Difference, kindOf } from './differ.js';

/** The options for writing changes as a layer. */
export interface LayerTarOptions extends SelectOptions {
  /** With false, only headers are written, and every file is empty. Default: true. */
  data?: boolean;
  /** Give each entry the xattr `change_type`: A (added), C (changed) or D (deleted). Default: false. */
  changeTypes?: boolean;
}

const CHANGE_TYPES = { added: 'A', modified: 'C', deleted: 'D' };

function checkName(path: string): void {
  if (!path.includes(WHITEOUT) || !path.split('/').some((name) => name.startsWith(WHITEOUT))) return;
  const problem = `${quote(`/${path}`)} cannot be in a layer, where a name that begins with "${WHITEOUT}" deletes`;
  throw new OvermountError('INVALID_LAYER', `${problem}; rename it`, { path });
}

export class LayerPacker {
  /** True if it writes every difference as it is. */
  readonly isPlain: boolean;
  readonly #selection: Selection;
  readonly #data: boolean;
  readonly #changeTypes: boolean;

  constructor(options: LayerTarOptions) {
    this.#selection = new Selection(options);
    this.#data = expectBoolean('options.data', options.data ?? true);
    this.#changeTypes = expectBoolean('options.changeTypes', options.changeTypes ?? false);
    this.isPlain = this.#selection.isEmpty && this.#data && !this.#changeTypes;
  }

  pack(differences: readonly (Difference & { kind?: Change['kind'] })[], edit?: (entry: Entry) => void): Chunks {
    let kind: Change['kind'];
    const annotate = (entry: Entry): Entry => {
      if (this.#changeTypes) entry.xattrs = new Map(entry.xattrs).set('change_type', Buffer.from(CHANGE_TYPES[kind]));
      return entry;
    };
    // The packer edits each item before it asks for the next, so `kind` is that item's.
    function* items(packer: LayerPacker): Generator<Item> {
      for (const difference of differences) {
        kind = difference.kind ?? kindOf(difference);
        for (const item of packer.#itemsOf(difference)) yield 'entry' in item ? { entry: annotate(item.entry) } : item;
      }
    }
    const finish = (entry: Entry): void => {
      edit?.(entry);
      annotate(entry);
    };
    return packItems(items(this), { data: this.#data, edit: finish });
  }

  *#itemsOf({ path, after: node }: Difference): Generator<Item> {
    const selection = this.#selection;
    // Deleting an excluded directory also deletes the included paths inside it.
    const inner =
      !node && selection.spec?.excludes(path) ? selection.spec.include.filter((each) => isWithin(each, path)) : [];
    for (const original of inner.length === 0 ? [path] : [path, ...outermost(inner)]) {
      const moved = selection.move(original);
      if (moved === undefined || (moved === '' && !node?.folder)) continue;
      const whiteout = node ? undefined : makeEntry({ path: whiteoutOf(original), type: 'file', mode: 0 });
      if (!selection.isEmpty && !selection.wants(whiteout ?? entryOf({ path: original, node: node as Node }))) continue;
      checkName(moved);
      yield whiteout ? { entry: { ...whiteout, path: whiteoutOf(moved) } } : { path: moved, node: node as Node };
    }
  }
}
