import { operation } from '../common/errors.js';
import { wrongArgument } from '../common/expect.js';
import { checkOptions } from '../common/options/check-options.js';
import type { Container, CreateContainerOptions, Image, Repository } from '../store/internal.js';
import { prepare, providerOf, type TestImageSource } from './prepare.js';
import { sharedRepository, type TestRepositoryOptions } from './shared-repository.js';

/** The argument that a test function gets: node:test's has `after`, and vitest's `onTestFinished`. */
export type TestContext =
  { after(cleanup: () => Promise<void>): unknown } | { onTestFinished(cleanup: () => Promise<void>): unknown };

/** An image for tests, and the source of their containers. */
export interface TestImage {
  /**
   * Loads, pulls or builds the image, unless another worker already has. Call it in a hook with a long timeout, or let
   * the first call of `container` do it.
   */
  prepare(): Promise<Image>;
  /** Makes a fresh, temporary container. Given a test's context, it removes the container when that test ends. */
  container(context?: TestContext, options?: Omit<CreateContainerOptions, 'temporary'>): Promise<Container>;
  /**
   * Removes the containers that `container` has made. One that is still being made is removed when it is ready. Use it
   * with a runner whose tests get no context, such as Jest.
   */
  removeContainers(): Promise<void>;
}

function registrarOf(context: TestContext | undefined): ((cleanup: () => Promise<void>) => unknown) | undefined {
  if (context === undefined) return undefined;
  const { onTestFinished, after } = Object(context);
  const register = onTestFinished ?? after;
  if (typeof register === 'function') return register.bind(context);
  throw wrongArgument('context', "a test's context from vitest or node:test, or undefined under Jest", context);
}

/** Names an image for tests. Nothing is read until the image is first needed. */
export function testImage(source: TestImageSource, options: TestRepositoryOptions = {}): TestImage {
  checkOptions("testImage's source", source, options);
  checkOptions('testImage', options);
  const provider = providerOf(source);
  /** For each container that is given or on its way, what removes it. */
  const removers = new Set<() => Promise<void>>();
  const prepared = new WeakMap<Repository, Promise<string>>();

  async function ready(): Promise<[Repository, string]> {
    const shared = await sharedRepository(options);
    const name = prepared.get(shared.repo) ?? prepare(shared, provider);
    prepared.set(shared.repo, name);
    name.catch(() => prepared.delete(shared.repo));
    return [shared.repo, await name];
  }

  return {
    prepare: () =>
      operation('prepare', async () => {
        const [repo, name] = await ready();
        return repo.images.get(name);
      }),

    container: (context, settings) =>
      operation('container', async () => {
        checkOptions('testImage.container', settings, options);
        const register = registrarOf(context);
        const creating = ready().then(([repo, name]) => {
          const create = () => repo.containers.add(name, { ...settings, temporary: true });
          // Another worker may have replaced the image just as it was found.
          return create().catch((error) => (error.code === 'NOT_FOUND' ? create() : Promise.reject(error)));
        });
        // Registered at once, so that a test which times out meanwhile leaves nothing.
        const state = { hasEnded: false, container: undefined as Container | undefined };
        const remove = async (): Promise<void> => {
          state.hasEnded = true;
          await state.container?.[Symbol.asyncDispose]();
          removers.delete(remove);
        };
        removers.add(remove);
        register?.(remove);
        state.container = await creating;
        if (state.hasEnded) await remove();
        return state.container;
      }),

    async removeContainers() {
      await Promise.all([...removers].map((remove) => remove()));
    },
  };
}
