// Draws how images and containers share layers.
import type { Layer } from '../../index.js';
import { formatSize, shortId } from './formatting.js';

export interface TreeLayer extends Pick<Layer, 'id' | 'parentId' | 'size'> {
  /** What ends here: names, images and containers. */
  labels: string[];
}

/** A run of single children stays in one column, so that 500 layers do not make 500 levels. */
export function drawTree(layers: readonly TreeLayer[]): string[] {
  const known = new Set(layers.map(({ id }) => id));
  const children = new Map<string | undefined, TreeLayer[]>();
  for (const layer of layers) {
    const parent = layer.parentId !== undefined && known.has(layer.parentId) ? layer.parentId : undefined;
    children.set(parent, [...(children.get(parent) ?? []), layer]);
  }
  const lines: string[] = [];
  const pending = (children.get(undefined) ?? []).map((layer) => ({ layer, first: '', rest: '', below: 0 })).reverse();
  for (let next = pending.pop(); next; next = pending.pop()) {
    const { layer, first, rest } = next;
    const total = next.below + (layer.size ?? 0);
    const size = layer.size === undefined ? 'open' : formatSize(layer.size);
    const labels = layer.labels.length > 0 ? `  ${layer.labels.join(', ')} (${formatSize(total)} in all)` : '';
    if (first === '' && lines.length > 0) lines.push('');
    lines.push(`${first}${shortId(layer.id)}  ${size}${labels}`);
    const own = children.get(layer.id) ?? [];
    for (const [index, child] of [...own.entries()].reverse()) {
      const isLast = index === own.length - 1;
      const [branch, stem] = own.length === 1 && first !== '' ? ['', ''] : isLast ? ['└─ ', '   '] : ['├─ ', '│  '];
      pending.push({ layer: child, first: rest + branch, rest: rest + stem, below: total });
    }
  }
  return lines;
}
