import { Cacheable } from 'memcached-ring';
import { store } from '../store';

export const dynamic = 'force-dynamic';
let runs = 0;

class Products {
  @Cacheable({ store })
  async find(id: number) {
    return `products ${id}`;
  }

  @Cacheable({ store, name: 'Products.count' })
  async count() {
    return ++runs;
  }
}

const service = new Products();

export async function GET() {
  return Response.json([await service.find(1), await service.count()]);
}
