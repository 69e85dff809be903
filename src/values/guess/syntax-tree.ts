import type { AnyNode, Identifier } from 'acorn';
import { isObject } from '../../base/kind.js';

const FUNCTION = /Function/;
const BLOCK = /Function|Block|^For|Switch|Catch/;

/** The parsed source of one class or function, with the parent of each node and the scope of each variable. */
export class SyntaxTree {
  readonly root: AnyNode;
  readonly #parents = new Map<AnyNode, AnyNode>();
  /** The names that each function or block declares. */
  readonly #declared = new Map<AnyNode, Set<string>>();

  constructor(root: AnyNode) {
    this.root = root;
    for (const node of this.nodesIn(root)) {
      for (const child of childrenOf(node)) this.#parents.set(child, node);
      if ('params' in node) this.#declare(node, node.params);
      if (node.type === 'CatchClause' && node.param) this.#declare(node, [node.param]);
      if (node.type === 'FunctionDeclaration' && node.id) this.#declare(this.#around(node, BLOCK), [node.id]);
      if (node.type === 'VariableDeclaration') {
        const patterns = node.declarations.map(({ id }) => id);
        this.#declare(this.#around(node, node.kind === 'var' ? FUNCTION : BLOCK), patterns);
      }
    }
  }

  /** The node and all below it, in the order of the source. */
  nodesIn(node: AnyNode, nodes: AnyNode[] = []): AnyNode[] {
    nodes.push(node);
    for (const child of childrenOf(node)) this.nodesIn(child, nodes);
    return nodes;
  }

  parentOf(node: AnyNode): AnyNode | undefined {
    return this.#parents.get(node);
  }

  /** Whether a name stands for the class or the function itself. */
  namesRoot(node: AnyNode): boolean {
    const ownName = 'id' in this.root && this.root.id?.type === 'Identifier' ? this.root.id.name : undefined;
    return node.type === 'Identifier' && node.name === ownName && !this.#scopeOf(node);
  }

  /** Whether a variable is declared outside this source. */
  isOutsider(name: Identifier): boolean {
    return !this.#scopeOf(name) && !this.namesRoot(name) && name.name !== 'undefined' && name.name !== 'arguments';
  }

  /**
   * Gives the test of whether an expression among these nodes is the instance: `this`, or a variable that was given it.
   * A constructor that was compiled to a function also gets its instance from calls, as in `_this = _super.call(this)`.
   */
  findInstance(nodes: readonly AnyNode[], isConstructorFunction: boolean): (node: AnyNode) => boolean {
    const aliases = new Set<string>();
    const idOf = (name: Identifier): string => `${name.name} ${this.#scopeOf(name)?.start}`;
    const isInstance = (node: AnyNode): boolean => {
      if (node.type === 'Identifier') return aliases.size > 0 && aliases.has(idOf(node));
      if (node.type === 'AssignmentExpression') return isInstance(node.right);
      if (node.type === 'LogicalExpression') return isInstance(node.left) || isInstance(node.right);
      if (node.type === 'SequenceExpression') return isInstance(node.expressions.at(-1)!);
      if (node.type === 'CallExpression') return isConstructorFunction && node.arguments.slice(0, 1).some(isInstance);
      return node.type === 'ThisExpression';
    };
    for (const node of nodes) {
      const [name, value] = node.type === 'VariableDeclarator' ? [node.id, node.init] : [];
      if (name?.type === 'Identifier' && value && isInstance(value)) aliases.add(idOf(name));
      if (node.type === 'AssignmentExpression' && node.left.type === 'Identifier' && isInstance(node.right)) {
        aliases.add(idOf(node.left));
      }
    }
    return isInstance;
  }

  /** Whether a path such as `Money.amounts.set` starts at a name that none of these functions declares. */
  startsOutside(node: AnyNode): boolean {
    if (node.type === 'MemberExpression') return this.startsOutside(node.object);
    return node.type === 'Identifier' && !this.#scopeOf(node);
  }

  /** Whether nothing uses the value of an expression. Minifiers turn statements into `a && b()` and `a(), b()`. */
  isDropped(node: AnyNode): boolean {
    const parent = this.parentOf(node);
    switch (parent?.type) {
      case 'UnaryExpression':
      case 'ChainExpression':
        return this.isDropped(parent);
      case 'SequenceExpression':
        return parent.expressions.at(-1) !== node || this.isDropped(parent);
      case 'LogicalExpression':
        return parent.right === node && this.isDropped(parent);
      case 'ConditionalExpression':
        return parent.test !== node && this.isDropped(parent);
      default:
        return parent?.type === 'ExpressionStatement';
    }
  }

  #scopeOf(name: Identifier): AnyNode | undefined {
    let scope = this.parentOf(name);
    while (scope && !this.#declared.get(scope)?.has(name.name)) scope = this.parentOf(scope);
    return scope;
  }

  #around(node: AnyNode, type: RegExp): AnyNode {
    let scope = this.parentOf(node);
    while (scope && !type.test(scope.type)) scope = this.parentOf(scope);
    return scope ?? this.root;
  }

  #declare(scope: AnyNode, patterns: readonly AnyNode[]): void {
    const names = this.#declared.get(scope) ?? new Set();
    for (const name of patterns.flatMap(namesIn)) names.add(name);
    this.#declared.set(scope, names);
  }
}

/** The `b` of `a.b` and of `{ b: 1 }` is left out, since it is no variable. */
function childrenOf(node: AnyNode): AnyNode[] {
  const hasFixedName = 'computed' in node && !node.computed;
  return Object.entries(node)
    .flatMap(([role, child]) => (hasFixedName && (role === 'key' || role === 'property') ? [] : child))
    .filter((child) => isObject(child) && typeof child.type === 'string');
}

function namesIn(pattern: AnyNode): string[] {
  if (pattern.type === 'Identifier') return [pattern.name];
  return pattern.type === 'AssignmentPattern' ? namesIn(pattern.left) : childrenOf(pattern).flatMap(namesIn);
}
