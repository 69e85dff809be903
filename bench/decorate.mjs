/** Applies decorators to a method, as TypeScript would. Node has no syntax for them. */
export function decorate(type, method, ...decorators) {
  let descriptor = Object.getOwnPropertyDescriptor(type.prototype, method);
  for (const decorator of decorators) descriptor = decorator(type.prototype, method, descriptor) ?? descriptor;
  Object.defineProperty(type.prototype, method, descriptor);
}
