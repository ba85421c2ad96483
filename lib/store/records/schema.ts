// The kinds of object, their IDs, and the fields that their records have on disk.
import { randomBytes } from 'node:crypto';
import type { Digest } from '../../common/digest.js';
import type { Mapping, Quota } from '../../drivers/index.js';

export const KINDS = ['layer', 'image', 'container'] as const;

/** The three things that a repository holds. */
export type ObjectKind = 'layer' | 'image' | 'container';

const ID = /^[A-Za-z0-9][\w.-]{0,127}$/;

/** Whether a string is safe to use as a directory's name. */
export function isId(value: unknown): value is string {
  return typeof value === 'string' && ID.test(value);
}

export function randomId(): string {
  return randomBytes(32).toString('hex');
}

export interface Key {
  kind: ObjectKind;
  id: string;
}

interface Common {
  id: string;
  /** When it entered the repository, in RFC 3339. */
  created: string;
}

/** How an open layer is mounted. */
export interface MountSettings {
  mapping?: Mapping | undefined;
  volatile?: true | undefined;
  label?: string | undefined;
  /** Kept so that a restore or a fork can set it again. */
  quota?: Quota | undefined;
}

export interface LayerFields extends Common, MountSettings {
  parent?: string | undefined;
  /** The additional store that had the parent. */
  parentStore?: string | undefined;
  /** Absent from an open layer. */
  tar?: { digest: Digest; size: number };
  /** The key of the lazy pull that has still to verify it, or a layer beneath it. Until then `tar` is only a claim. */
  provisional?: string | undefined;
  /** Made by a commit here, so there may be no other copy. */
  committed?: true | undefined;
  /** The container that it was made for. */
  container?: string | undefined;
}

export interface ImageFields extends Common {
  /** The top layer. Absent from an image with no layers. */
  layer?: string | undefined;
}

export interface ContainerFields extends Common, Pick<MountSettings, 'mapping'> {
  image: string;
  layer: string;
  /** Of a temporary container: the directory in tmp/ that its maker keeps locked. */
  owner?: string | undefined;
}

export interface RecordFields {
  layer: LayerFields;
  image: ImageFields;
  container: ContainerFields;
}
