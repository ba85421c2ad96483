// Changes to owners, modes and xattrs that apply the same way whether a tar is being written or extracted.
import { expectInteger, expectOneOf, expectStrings } from '../../common/expect.js';
import { NO_XATTRS } from '../../sys/files/file-metadata.js';
import type { Entry } from '../../tar/entry.js';
import { expectOwner, IdMap, type IdMapOptions, type Owner } from './id-map.js';

/** An owner and a mode that replace an entry's own. */
export interface Overrides {
  /**
   * The owner, in the archive's IDs: an ID map applies to it when extracting, but not when packing. Default: no change.
   */
  owner?: Owner;
  /** The permission bits. Symlinks have none. Default: no change. */
  mode?: number;
}

/** The options that change owners and modes. They work the same when extracting and when packing. */
export interface OverrideOptions extends IdMapOptions {
  /** The owner of every entry. An owner in `files` or `directories` wins over it. Default: no change. */
  owner?: Owner;
  /** The owner and mode of everything except directories. Default: no change. */
  files?: Overrides;
  /** The owner and mode of directories. Default: no change. */
  directories?: Overrides;
  /** What to remove from every entry. Default: nothing. */
  drop?: readonly ('setuid' | 'setgid' | 'sticky' | 'xattrs')[];
}

const DROPS = { setuid: 0o4000, setgid: 0o2000, sticky: 0o1000, xattrs: 0 };

export function expectOverrides(name: string, { owner, mode }: Overrides = {}, fallback: Overrides = {}): Overrides {
  return {
    owner: owner === undefined ? fallback.owner : expectOwner(`${name}.owner`, owner),
    mode: mode === undefined ? fallback.mode : expectInteger(`${name}.mode`, mode, 0o7777),
  };
}

export class Editor {
  readonly ids: IdMap;
  readonly files: Overrides;
  readonly directories: Overrides;
  readonly #toHost: boolean;
  readonly #dropBits: number;
  readonly #dropXattrs: boolean;

  constructor(options: OverrideOptions, direction: 'to-host' | 'to-container') {
    const everything = expectOverrides('options', { owner: options.owner });
    const choices = Object.keys(DROPS) as (keyof typeof DROPS)[];
    const drop = expectStrings('options.drop', options.drop ?? []).map((what) =>
      expectOneOf('options.drop', what, choices),
    );
    this.ids = new IdMap(options, direction);
    this.files = expectOverrides('options.files', options.files, everything);
    this.directories = expectOverrides('options.directories', options.directories, everything);
    this.#toHost = direction === 'to-host';
    this.#dropBits = drop.reduce((bits, what) => bits | DROPS[what], 0);
    this.#dropXattrs = drop.includes('xattrs');
  }

  overridesFor({ type }: Pick<Entry, 'type'>): Overrides {
    return type === 'directory' ? this.directories : this.files;
  }

  modeOf(entry: Pick<Entry, 'type' | 'mode'>): number {
    return (entry.type === 'symlink' ? undefined : this.overridesFor(entry).mode) ?? entry.mode & ~this.#dropBits;
  }

  edit(entry: Entry): void {
    const { owner } = this.overridesFor(entry);
    if (owner || this.ids.active) {
      const final = owner && !this.#toHost ? owner : this.ids.owner(owner ?? entry);
      Object.assign(entry, final, { uname: '', gname: '' });
    }
    entry.mode = this.modeOf(entry);
    entry.xattrs = this.#dropXattrs ? NO_XATTRS : this.ids.xattrs(entry);
  }
}
