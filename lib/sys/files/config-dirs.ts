// The directories in which podman 6 looks for configuration.
import { homedir } from 'node:os';
import { isAbsolute, join } from 'node:path';
import { rootlessUser } from '../process/unshare.js';

/** The administrator's, and then the distribution's. */
export const SYSTEM_CONFIG_DIRS = ['/etc/containers', '/usr/share/containers'] as const;

/** The XDG specification has a relative path ignored. */
export function xdg(name: string): string | undefined {
  const value = process.env[`XDG_${name}`];
  return value && isAbsolute(value) ? value : undefined;
}

/** The one that podman 6 reads. If `XDG_CONFIG_HOME` has moved it, ~/.config follows, since podman 5 looks there. */
export function userConfigDirs(): [string] | [string, string] {
  const usual = join(homedir(), '.config/containers');
  const moved = join(xdg('CONFIG_HOME') ?? join(homedir(), '.config'), 'containers');
  return moved === usual ? [usual] : [moved, usual];
}

/** The directories such as registries.d or registries.conf.d that apply to this user, the highest priority first. */
export function dropInDirs(name: string, extension: '' | '.conf', userDirs: string[] = userConfigDirs()): string[] {
  const [user, plain] = [rootlessUser(), `${name}${extension}.d`];
  const special = `${name}.${user === undefined ? 'rootful' : 'rootless'}${extension}.d`;
  const names = [...(user === undefined ? [] : [`${special}/${user}`]), special, plain];
  return [
    ...userDirs.map((parent) => join(parent, plain)),
    ...SYSTEM_CONFIG_DIRS.flatMap((parent) => names.map((each) => join(parent, each))),
  ];
}
