// An image's history, step by step.
import type { JsonObject } from '../common/json.js';
import { paddedHistory } from './config.js';

/** One step in the making of an image. */
export interface HistoryStep {
  /** When the step was made, in RFC 3339. This and the next three fields are undefined if the config lacks them. */
  created: string | undefined;
  /** The command or instruction. */
  createdBy: string | undefined;
  /** Who made the step. */
  author: string | undefined;
  /** The `message` of a commit or an import. */
  comment: string | undefined;
  /** The layer that it added. Undefined if it changed only the config. */
  layerId: string | undefined;
  /** The size of that layer's tar. 0 without a layer, or with an open one. */
  size: number;
}

/** `layers` are the image's, bottom first. Each gets a step, even if the config has none for it. */
export function historyOf(config: JsonObject, layers: readonly { id: string; size: number | undefined }[]) {
  const text = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
  let next = 0;
  return paddedHistory(config, layers.length).map((step): HistoryStep => {
    const layer = step.empty_layer ? undefined : layers[next++];
    return {
      created: text(step.created),
      createdBy: text(step.created_by),
      author: text(step.author),
      comment: text(step.comment),
      layerId: layer?.id,
      size: layer?.size ?? 0,
    };
  });
}
