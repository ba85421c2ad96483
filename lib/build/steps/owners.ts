// Who --chown, or the USER before a WORKDIR, stands for. The image need not be mounted.
import type { Owner } from '../../archive/ownership/id-map.js';
import { contentOf } from '../../archive/view/file-content.js';
import { OvermountError } from '../../common/errors.js';
import { quote } from '../../common/text.js';
import { MAX_ID } from '../../sys/files/file-metadata.js';
import type { TreePlan } from './tree-plan.js';

export const ROOT: Owner = { uid: 0, gid: 0 };
const MAX_BYTES = 2 ** 24;

const numberIn = (text = ''): number | undefined =>
  /^\d+$/.test(text) && Number(text) <= MAX_ID ? Number(text) : undefined;

/** Returns the ID and the group ID on a name's line. A number gives itself for both, and `root` needs no line. */
async function numbersOf(tree: TreePlan, file: string, name: string): Promise<[number, number]> {
  const number = name === '' || name === 'root' ? 0 : numberIn(name);
  if (number !== undefined) return [number, number];
  const node = tree.lookup(await tree.resolve(file));
  if (node && node.size > MAX_BYTES) throw new OvermountError('LIMIT_EXCEEDED', `${file} has over ${MAX_BYTES} bytes`);
  const chunks: Buffer[] = [];
  for await (const chunk of node?.type === 'file' ? contentOf(node) : []) chunks.push(Buffer.from(chunk));
  for (const line of Buffer.concat(chunks).toString().split('\n')) {
    const [first, , own, group] = line.trim().split(':');
    const id = first === name ? numberIn(own) : undefined;
    if (id !== undefined) return [id, numberIn(group) ?? id];
  }
  const kind = file === '/etc/passwd' ? 'user' : 'group';
  throw new OvermountError('NOT_FOUND', `the image has no ${kind} ${quote(name)} in its ${file}`);
}

/** From `USER[:GROUP]`. Without a group, a name has its own, and a number the same number. */
export async function findOwner(tree: TreePlan, text: string): Promise<Owner> {
  const [, user = '', group] = /^([^:]*)(?::(.+))?/s.exec(text) ?? [];
  const [uid, gid] = await numbersOf(tree, '/etc/passwd', user);
  return { uid, gid: group === undefined ? gid : (await numbersOf(tree, '/etc/group', group))[0] };
}
