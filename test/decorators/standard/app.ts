// Standard decorator syntax, which the test runner cannot compile. It prints what each call gave.
import { Cacheable, CacheEvict, CachePut, memcachedRing } from 'memcached-ring';
import { defer, lastValueFrom, of, toArray } from 'rxjs';

const store = memcachedRing({ namespace: process.env.NAMESPACE, ttl: 0 });
let runs = 0;

class Users {
  @Cacheable({ store })
  async find(_id: number) {
    return `run ${++runs}`;
  }

  @CacheEvict({ method: 'find', args: (id) => [id] })
  async forget(_id: number) {}

  @CachePut({ method: 'find', args: (id) => [id] })
  async rename(_id: number, name: string) {
    return name;
  }

  @Cacheable({ store })
  static async count() {
    return ++runs;
  }

  @Cacheable({ store })
  feed() {
    return defer(() => of(++runs, 'done'));
  }
}

class Admins extends Users {
  @Cacheable({ store })
  override async find(id: number) {
    return `admin ${await super.find(id)}`;
  }
}

/** Hides our wrapper, by which a standard decorator finds its class. */
const traced = (method) =>
  function (...args) {
    return method.apply(this, args);
  };

class Base {
  @traced
  @Cacheable({ store })
  async role() {
    return 'base';
  }

  @Cacheable({ store })
  async #secret() {
    return 'base';
  }

  secrets() {
    return [this.#secret()];
  }
}

class Admin extends Base {
  @traced
  @Cacheable({ store })
  override async role() {
    return `admin ${await super.role()}`;
  }

  @Cacheable({ store })
  async #secret() {
    return 'admin';
  }

  override secrets() {
    return [...super.secrets(), this.#secret()];
  }
}

const users = new Users();
const feed = () => lastValueFrom(users.feed().pipe(toArray()));

console.log(
  JSON.stringify({
    shared: await users.find(1),
    hit: [await users.find(2), await users.find(2)],
    afterEvict: await users.forget(2).then(() => users.find(2)),
    afterPut: await users.rename(2, 'put').then(() => users.find(2)),
    inherited: await new Admins().find(2),
    static: [await Users.count(), await Users.count()],
    wrapped: [await new Admin().role(), await new Admin().role(), await new Base().role()],
    private: await Promise.all(new Admin().secrets()),
    observable: [await feed(), await feed()],
  }),
);
