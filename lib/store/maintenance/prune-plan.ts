// Chooses the images that a prune removes. It does no I/O.

export interface SizedImage {
  id: string;
  /** The store's own layers that it lies on, top first. */
  layers: readonly string[];
  /** The bytes of its own directory. */
  size: number;
  usedAt: number;
  /** It may be removed. */
  isSpare: boolean;
}

export interface Bounds {
  /** An image that was last used before this time goes, whatever the size. */
  usedSince: number;
  maxSize: number;
}

/** The bytes of a set of images. A layer counts once, however many of them have it. */
class Total {
  bytes = 0;
  readonly #users = new Map<string, number>();

  constructor(readonly sizes: ReadonlyMap<string, number>) {}

  change({ layers, size }: SizedImage, by: 1 | -1): void {
    this.bytes += by * size;
    for (const id of layers) {
      const before = this.#users.get(id) ?? 0;
      this.#users.set(id, before + by);
      if (before === 0 || before + by === 0) this.bytes += by * (this.sizes.get(id) ?? 0);
    }
  }

  /** Whether the set has every layer of an image anyway. */
  covers({ layers }: SizedImage): boolean {
    return layers.every((id) => this.#users.get(id));
  }
}

/** Least recently used first. `sizes` has the bytes of each layer. */
export function chooseVictims<T extends SizedImage>(
  images: readonly T[],
  sizes: ReadonlyMap<string, number>,
  { usedSince, maxSize }: Bounds,
): T[] {
  const total = new Total(sizes);
  for (const image of images) total.change(image, 1);
  const victims = new Set<T>();
  for (const image of images.filter(({ isSpare }) => isSpare).sort((a, b) => a.usedAt - b.usedAt)) {
    if (image.usedAt >= usedSince && total.bytes <= maxSize) break;
    victims.add(image);
    total.change(image, -1);
  }
  // Removing the base of an image that stays would cost its name and free next to nothing.
  const isOutOfReach = total.bytes > maxSize;
  for (const image of [...victims].reverse()) {
    if (image.usedAt < usedSince || !total.covers(image)) continue;
    if (!isOutOfReach && total.bytes + image.size > maxSize) continue;
    victims.delete(image);
    total.change(image, 1);
  }
  return [...victims];
}
