// Reads ASN.1 in DER, one level at a time. @sigstore/core's reader guesses at the content of every OCTET STRING, which
// takes exponential time on 200 crafted bytes, so it must not see anything that a trusted key has not signed.

export class Der {
  #children: Der[] | undefined;

  private constructor(
    /** The whole element, with its tag and length. */
    readonly raw: Buffer,
    readonly value: Buffer,
  ) {}

  /** Reads the element at the start of `bytes`. */
  static parse(bytes: Buffer): Der {
    const first = bytes.readUint8(1);
    const start = first < 0x80 ? 2 : 2 + (first & 0x7f);
    const end = start + (first < 0x80 ? first : bytes.readUintBE(2, start - 2));
    if (end > bytes.length) throw new Error('a DER structure is cut short');
    return new Der(bytes.subarray(0, end), bytes.subarray(start, end));
  }

  get tag(): number {
    return this.raw.readUint8(0);
  }

  get isConstructed(): boolean {
    return (this.tag & 0x20) !== 0;
  }

  /** The N of a context-specific tag `[N]`. */
  get field(): number | undefined {
    return this.tag >> 6 === 2 ? this.tag & 0x1f : undefined;
  }

  /** The members of a SEQUENCE or a SET, or the element that an OCTET STRING or an explicit tag wraps. */
  get children(): Der[] {
    if (this.#children) return this.#children;
    const children: Der[] = [];
    for (let rest = this.value; rest.length > 0; ) {
      const next = Der.parse(rest);
      children.push(next);
      rest = rest.subarray(next.raw.length);
    }
    this.#children = children;
    return children;
  }

  /** Follows a path of indexes into `children`. A negative one counts from the end. */
  child(index: number, ...deeper: number[]): Der {
    const found = this.children.at(index);
    if (!found) throw new Error('a DER structure lacks a field');
    return deeper.reduce((parent, next) => parent.child(next), found);
  }

  /** The value as an OBJECT IDENTIFIER, in dotted form. */
  get oid(): string {
    const arcs: number[] = [];
    let arc = 0;
    for (const byte of this.value) {
      arc = arc * 128 + (byte & 0x7f);
      if (byte >= 0x80) continue;
      // The first number holds two arcs.
      arcs.push(...(arcs.length > 0 ? [arc] : arc < 80 ? [Math.floor(arc / 40), arc % 40] : [2, arc - 80]));
      arc = 0;
    }
    return arcs.join('.');
  }
}
