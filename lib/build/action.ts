import type { Workspace } from './workspace.js';

/** A step that changes files, ready to be looked up in the cache or carried out. */
export interface Action {
  /** For the image's history. */
  description: string;
  /** Cheap to know, and equal only where the result would be. Undefined if only the content can tell. */
  identity: string | undefined;
  /** A digest of what it reads, with its arguments. It may be called again, to see whether that has changed. */
  fingerprint?(): Promise<string>;
  /** Gives the paths that it wrote, where that is asked of it. */
  perform(workspace: Workspace): Promise<string[] | undefined>;
}
