import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';

export type LeftOutKind = 'name' | 'collision' | 'symlink' | 'hardlink' | 'fifo' | 'device';

/** Something that cannot be made here. An extraction reports it and goes on; to any other call it is an error. */
export class LeftOutError extends OvermountError {
  readonly #kind: LeftOutKind;
  readonly #other: string | undefined;

  /** `other` is the name that the filesystem takes this one for. */
  constructor(kind: LeftOutKind, path: string, problem: string, other?: string) {
    const code = kind === 'name' ? 'UNSAFE_PATH' : kind === 'collision' ? 'TYPE_CONFLICT' : 'UNSUPPORTED';
    super(code, `cannot make ${quote(path)}: ${problem}`, { path });
    this.#kind = kind;
    this.#other = other;
  }

  get omission(): { kind: LeftOutKind; name?: string } {
    return this.#other === undefined ? { kind: this.#kind } : { kind: this.#kind, name: this.#other };
  }
}
