import { Cacheable } from 'memcached-ring';
import { store } from '../store';

export const dynamic = 'force-dynamic';
let runs = 0;

class Users {
  @Cacheable({ store })
  async find(id: number) {
    return `users ${id}`;
  }

  @Cacheable({ store, name: 'Users.count' })
  async count() {
    return ++runs;
  }
}

const service = new Users();

export async function GET() {
  return Response.json([await service.find(1), await service.count()]);
}
