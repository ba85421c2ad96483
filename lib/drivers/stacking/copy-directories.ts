// fuse-overlayfs copies a masked directory up with the mask's mode and owner, and so loses the real ones. An open layer
// over masked ones is therefore given every directory beforehand.
import { applyTar } from '../../archive/extract/extract.js';
import { packItems } from '../../archive/pack/packer.js';
import type { Node } from '../../archive/view/view.js';
import { walkAll } from '../../archive/view/walk.js';
import { NO_LIMITS } from '../../common/limits.js';
import type { Entry } from '../../tar/entry.js';
import type { DriverContext } from '../driver.js';
import { withOverride } from '../ownership/mask.js';
import { restrictionsFor } from '../ownership/restrictions.js';

export async function copyDirectories(
  context: DriverContext,
  view: Node,
  upper: string,
  signal: AbortSignal | undefined,
) {
  async function* directories() {
    for await (const found of walkAll(view)) if (found.node.folder) yield found;
  }
  const restrictions = restrictionsFor(context, { ignoreChownErrors: true });
  const edit = (entry: Entry): void => {
    const real = { ...entry };
    restrictions?.edit(entry);
    if (entry.uid === real.uid && entry.gid === real.gid) return;
    Object.assign(entry, { uid: 0, gid: 0, xattrs: withOverride({ ...real, xattrs: entry.xattrs }) });
  };
  const options = { preserve: true, limits: NO_LIMITS, signal };
  await applyTar(packItems(directories(), { edit }), upper, options, { layer: false, create: false });
}
