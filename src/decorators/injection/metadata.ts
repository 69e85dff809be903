/** The part of `reflect-metadata` that we use. It is there only if the application has loaded that package. */
export const metadata = Reflect as {
  getMetadata?(key: unknown, target: object, member?: string | symbol): unknown;
  getOwnMetadataKeys?(target: object): unknown[];
  defineMetadata?(key: unknown, value: unknown, target: object): void;
};
