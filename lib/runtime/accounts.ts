// Users and groups by name, from the files of an image.
import { fstatSync } from 'node:fs';
import { viewOf } from '../archive/view/view.js';
import { ifExists, OvermountError } from '../common/errors.js';
import { quote } from '../common/text.js';
import { MAX_ID } from '../sys/files/file-metadata.js';
import { Root } from '../sys/files/root.js';
import { resolveInside } from './mounts/placement.js';

export interface Account {
  uid: number;
  /** Undefined for a number that the image does not know, with no group given. */
  gid: number | undefined;
  /** The other groups that list the user. */
  groups: number[];
}

const MAX_BYTES = 2 ** 24;
const idOf = (text = ''): number | undefined =>
  /^\d+$/.test(text) && Number(text) <= MAX_ID ? Number(text) : undefined;

async function recordsOf(root: Root, path: string): Promise<string[][]> {
  // The runtime reads it too, with /dev and /proc mounted, and before any timeout has begun.
  await resolveInside(viewOf([root.directory]), [], path, (reached) => {
    if (reached === 'dev/null') return;
    const problem = `the image's ${path} leads to ${quote(`/${reached}`)}, which is not one of its files`;
    throw new OvermountError('UNSAFE_PATH', problem, { path });
  });
  await using file = await ifExists(root.open(path));
  if (file && fstatSync(file.fd).size > MAX_BYTES)
    throw new OvermountError('LIMIT_EXCEEDED', `${path} has over ${MAX_BYTES} bytes`);
  const lines = `${(await file?.readFile()) ?? ''}`.split('\n').map((line) => line.trim().split(':'));
  return lines.filter((fields) => idOf(fields[2]) !== undefined);
}

/** Looks up `USER[:GROUP]`, where each part is a name or a number. */
export async function findAccount(tree: string, text: string): Promise<Account> {
  const [, user = '', group = ''] = /^([^:]*):?(.*)$/s.exec(text) ?? [];
  using root = await Root.open(tree);
  const [users, groups] = await Promise.all([recordsOf(root, '/etc/passwd'), recordsOf(root, '/etc/group')]);
  const unknown = (what: string, name: string, file: string): never => {
    throw new OvermountError('NOT_FOUND', `the image has no ${what} ${quote(name)} in its ${file}`);
  };
  const number = user === '' ? 0 : idOf(user);
  const entry = users.find(([name, , id]) => (number === undefined ? name === user : Number(id) === number));
  const uid = number ?? idOf(entry?.[2]) ?? unknown('user', user, '/etc/passwd');
  if (group === '') {
    const listing = groups.filter(([, , , members = '']) => entry && members.split(',').includes(entry[0] as string));
    return { uid, gid: idOf(entry?.[3]), groups: listing.map(([, , id]) => Number(id)) };
  }
  const gid =
    idOf(group) ?? idOf(groups.find(([name]) => name === group)?.[2]) ?? unknown('group', group, '/etc/group');
  return { uid, gid, groups: [] };
}
