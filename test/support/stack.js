import { exportRootfs } from 'overmount';
import { applyLayer, extract } from 'overmount/archive';
import { expect } from 'vitest';
import { DRIVERS, emptyRoot, loadLayers, openRepo } from './images.js';
import { written } from './system.js';
import { snapshot } from './tree.js';

/** The tree of an image as `exportRootfs` gives it. */
export async function exported(subject) {
  const directory = emptyRoot();
  await extract(await written((stream) => exportRootfs(subject, stream)), directory, { preserve: true });
  return snapshot(directory);
}

/**
 * Checks the invariant on a stack of layers: applied in order, mounted, and exported from each kind of
 * repository, they make the same tree, and each is packed again byte for byte. Gives that tree, and where it is stored.
 */
export async function stack(...layers) {
  const directory = emptyRoot();
  for (const layer of layers) await applyLayer(layer, directory);
  const tree = snapshot(directory);
  const places = [directory];
  for (const driver of DRIVERS) {
    const repo = await openRepo({ driver });
    const image = await loadLayers(repo, layers);
    places.push(repo.path);
    if (driver !== 'virtual') {
      expect(snapshot((await image.mount()).path), `mounted with ${driver}`).toEqual(tree);
    }
    expect(await exported(image), `exported from ${driver}`).toEqual(tree);
    for (const [at, layer] of (await image.layers()).entries()) {
      const packed = await written((stream) => layer.pack(stream));
      expect(packed.equals(layers[at]), `layer ${at}, packed from ${driver}`).toBe(true);
    }
  }
  return { tree, places };
}
